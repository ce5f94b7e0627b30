"""What a frame's preamble tells: its kind, its length, and the channel of its data."""

from typing import NamedTuple

import numpy as np

from beamlock.coding.convolutional import GENERATORS, TAIL_BITS
from beamlock.dtypes import Floats, Floats1, Indices1, Samples, Samples1, Samples2
from beamlock.phy.spatial.combining import Combiner, maximum_ratio
from beamlock.phy.spatial.single_user import fit_channel, null_others, smooth, smooth_under
from beamlock.recovery.overlap.frame import ReadSamples
from beamlock.simd.jit import kernel
from beamlock.standards.wifi.finding.long_training import FrameTiming
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    GUARD_SAMPLES,
    HT,
    HT_TRAINING_AT,
    LEGACY,
    LEGACY_DATA_AT,
    LONG_TRAINING_AT,
    SIGNAL_AT,
    SYMBOL_SAMPLES,
    Carriers,
)
from beamlock.standards.wifi.ppdu.headers import Header, read_ht_field, read_legacy_field
from beamlock.standards.wifi.ppdu.modes import BASE_MODE
from beamlock.standards.wifi.reading.bits import header_field
from beamlock.standards.wifi.reading.channel_model import channel_model
from beamlock.standards.wifi.reading.spectra import read_spectra
from beamlock.standards.wifi.reading.tracking import ForwardTracker

DAMAGED = "header"
"""The kind of a frame whose header cannot be read."""
NO_VARIANCES = np.zeros(FFT_SIZE, np.float32)
"""Those of symbols that are known, or taken as known."""

# Both long trainings, three symbols that may be headers, and the place of HT's training.
_SIGNAL_BODIES = range(SIGNAL_AT + GUARD_SAMPLES, HT_TRAINING_AT - SYMBOL_SAMPLES, SYMBOL_SAMPLES)
_HT_TIME = HT_TRAINING_AT + GUARD_SAMPLES
_BODIES = LONG_TRAINING_AT, LONG_TRAINING_AT + FFT_SIZE, *_SIGNAL_BODIES, _HT_TIME
_SIGNALS, _SIGNAL_PILOTS = slice(2, 5), LEGACY.pilots(0, 3)
_BEFORE = range(-4 * SYMBOL_SAMPLES, 0, SYMBOL_SAMPLES)
_TRAININGS = np.array([LEGACY.training] * 2)
_TRUST = np.ones(2, np.float32)
_LEGACY_TIME = LONG_TRAINING_AT + FFT_SIZE // 2
# A symbol with this share of its power on the imaginary axis is no legacy data at 6 Mbit/s.
_TURNED_SHARE = 0.7
# 802.11ax repeats L-SIG. Legacy data correlate this well with it once in a million frames.
_REPEATED = 0.72
# A header is this far from its codeword at an SINR of 3 dB. Noise is further from its nearest.
_CREDIBLE_MISFIT = 0.45
# And this far at −1 dB, below which no frame passes.
_MOST_MISFIT = 0.68
# A later standard's frame has further trainings up to here, which look like a frame's start.
_TRAININGS_SAMPLES = 2 * HT_TRAINING_AT


class Preamble(NamedTuple):
    """A frame's trainings and headers, as they were read."""

    timing: FrameTiming
    header: Header | str
    """Or the kind of a frame that is not handled."""
    stop: int
    """The sample at which it says that the frame ends."""
    fields: tuple[int, ...]
    """L-SIG, and HT-SIG if there is one."""
    misfit: float
    """How far L-SIG lies from its codeword, from 0 to 1."""
    channel: Samples
    training_symbols: int
    """How many symbols `channel` was measured on."""
    time: int
    """When, from the frame's start."""
    noise_power: float
    """On a carrier of the long training."""
    combiner: Combiner
    is_nulled: bool

    @property
    def sample(self) -> int:
        return self.timing.sample

    @property
    def is_readable(self) -> bool:
        return self.header != DAMAGED

    @property
    def is_credible(self) -> bool:
        """Whether its header is more than the codeword that lies nearest to some noise."""
        return self.is_readable and self.misfit < _CREDIBLE_MISFIT

    def has_training_at(self, sample: int) -> bool:
        """Whether the further trainings of an HT frame, or a later standard's, may lie there."""
        has_more = len(self.fields) > 1 or (self.is_readable and isinstance(self.header, str))
        return has_more and self.sample < sample < min(self.sample + _TRAININGS_SAMPLES, self.stop)


def read_preamble(read: ReadSamples, timing: FrameTiming, *, nulling: bool) -> Preamble:
    """With `nulling`, it suppresses what is on the air before the frame and in its training."""
    spectra = read_spectra(read, timing, _BODIES, timing.early_samples)
    raw, noise_powers, _ = fit_channel(
        spectra[:2], _TRAININGS, NO_VARIANCES, spectra[0], 0.0, _TRUST
    )
    before = read_spectra(read, timing, _BEFORE, timing.early_samples) if nulling else None

    def train(raw: Samples, blocks: Samples, carriers: Carriers) -> tuple[Samples, Combiner]:
        model = channel_model(carriers)
        if before is None:
            channel = smooth(raw, noise_powers * np.float32(1 / len(blocks)), model.basis)
            return channel, Combiner(*maximum_ratio(channel, noise_powers))
        others = np.concatenate([before, (spectra[:1] - spectra[1:2]) * np.float32(0.5**0.5)])
        channel = smooth_under(raw, others * model.is_used, len(blocks), model)
        others = np.concatenate([before, blocks - channel * carriers.training])
        return channel, null_others(channel, others * model.is_used, model)

    (channel, combiner), symbols, time = train(raw, spectra[:2], LEGACY), 2, _LEGACY_TIME
    tracker = ForwardTracker(time, symbols, combiner)
    signals = tracker.follow(spectra[_SIGNALS], _SIGNAL_BODIES, combiner, _SIGNAL_PILOTS, None)
    header, length, fields = _read_signals(signals.symbols, combiner.precisions)
    misfit = _misfit(signals.symbols[0], fields[0], BASE_MODE.places)
    if not misfit < _MOST_MISFIT:
        header, length = DAMAGED, LEGACY_DATA_AT
    if isinstance(header, Header) and header.mode.mcs is not None:
        # The sender may steer the rest of the frame otherwise.
        channel, combiner = train(spectra[-1] * HT.training, spectra[-1:], HT)
        symbols, time = 1, _HT_TIME
    stop, noise_power = timing.sample + length, sum(noise_powers.tolist()) / len(noise_powers)
    return Preamble(
        timing, header, stop, fields, misfit, channel, symbols, time, noise_power, combiner, nulling
    )


def _read_signals(
    symbols: Samples, precisions: Floats
) -> tuple[Header | str, int, tuple[int, ...]]:
    """The header or kind, the frame's samples, and the fields, from three symbols."""
    soft, first, third, repeated = _soft_signals(symbols, precisions, BASE_MODE.places)
    in_phase, quadrature = soft
    legacy_field = header_field(in_phase[0])
    legacy = read_legacy_field(legacy_field)
    is_turned = (legacy is None or legacy.mode is BASE_MODE) and first > 0.5
    if is_turned and read_ht_field(header_field(quadrature[0], quadrature[1])):
        return "greenfield", LEGACY_DATA_AT + SYMBOL_SAMPLES, (legacy_field,)
    if legacy is None:
        return DAMAGED, LEGACY_DATA_AT, (legacy_field,)
    found: Header | str | None = legacy
    fields: tuple[int, ...] = (legacy_field,)
    if legacy.mode is BASE_MODE:
        if repeated > _REPEATED:
            found = "he"
        elif third > 0.5:
            field = header_field(quadrature[1], quadrature[2])
            if found := read_ht_field(field):
                fields += (field,)
            elif read_ht_field(header_field(in_phase[1], quadrature[2])):
                found = "vht"  # VHT-SIG-A has HT-SIG's CRC
            else:
                found = DAMAGED if third > _TURNED_SHARE else legacy
    assert found is not None
    return found, (found if isinstance(found, Header) else legacy).frame_samples, fields


@kernel
def _soft_signals(
    symbols: Samples2, precisions: Floats1, places: Indices1
) -> tuple[Floats, float, float, float]:
    """Soft bits, [(in phase, quadrature), symbol, bit]. Then the first and the third symbol's
    shares of power in quadrature, and the correlation of the first two.
    """
    soft, powers, repeated = np.empty((2, 3, places.size), np.float32), np.zeros((2, 3)), 0.0
    for bit in range(places.size):
        for n in range(3):
            value = symbols[n, places[bit]] * precisions[places[bit]]
            soft[0, n, bit], soft[1, n, bit] = value.real, value.imag
            powers[0, n] += float(value.real) ** 2 + 1e-30
            powers[1, n] += float(value.imag) ** 2
        repeated += soft[0, 0, bit] * soft[0, 1, bit]
    first, third = powers[0, 0] + powers[1, 0], powers[0, 2] + powers[1, 2]
    scale = (first * (powers[0, 1] + powers[1, 1])) ** 0.5
    return soft, powers[1, 0] / first, powers[1, 2] / third, repeated / scale


@kernel
def _misfit(symbol: Samples1, field: int, places: Indices1) -> float:
    """The mean of |z − x|² against L-SIG's codeword, with no carrier counting for more than 1.

    Otherwise a tone on one of them could pass for a header.
    """
    register, summed = 0, 0.0
    for bit in range(places.size):
        if not bit % 2:
            register = register >> 1 | (field >> bit // 2 & 1) << TAIL_BITS
        taken, sent = register & GENERATORS[bit % 2], -1
        while taken:
            taken, sent = taken & taken - 1, -sent
        value = symbol[places[bit]]
        summed += min((value.real - sent) ** 2 + value.imag**2, 1.0)
    return summed / places.size
