"""What a frame's preamble tells: its kind, its length, and the channel of its data."""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Floats1, Indices1, Samples, Samples2
from beamlock.simd.jit import kernel
from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.finding.long_training import Lock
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
)
from beamlock.standards.wifi.ppdu.encoding import signal_spectra
from beamlock.standards.wifi.ppdu.headers import Header, read_ht_field, read_legacy_field
from beamlock.standards.wifi.ppdu.modes import BASE_MODE
from beamlock.standards.wifi.reading.bits import header_field
from beamlock.standards.wifi.reading.combining import Combiner, fit_channel, maximum_ratio
from beamlock.standards.wifi.reading.smoothing import smooth
from beamlock.standards.wifi.reading.spectra import read_spectra
from beamlock.standards.wifi.reading.suppressing import smooth_under, suppress
from beamlock.standards.wifi.reading.tracking import Tracked, Tracker

DAMAGED = "header"
"""The kind of a frame whose header cannot be read."""

# Both long trainings, three symbols that may be headers, and the place of HT's training.
_BODIES = np.array(
    [
        *(LONG_TRAINING_AT, LONG_TRAINING_AT + FFT_SIZE),
        *(SIGNAL_AT + GUARD_SAMPLES + SYMBOL_SAMPLES * np.arange(3)),
        HT_TRAINING_AT + GUARD_SAMPLES,
    ]
)
_SIGNALS = slice(2, 5)
_SIGNAL_BODIES, _SIGNAL_PILOTS = _BODIES[_SIGNALS], LEGACY.pilots(0, 3)
_BEFORE = SYMBOL_SAMPLES * np.arange(-4, 0)
_TRAININGS = np.array([LEGACY.training] * 2)
_TRUST = np.ones(2, np.float32)
_LEGACY_TIME = LONG_TRAINING_AT + FFT_SIZE // 2
# A symbol with this share of its power on the imaginary axis is no legacy data at 6 Mbit/s.
_TURNED_SHARE = 0.7
# 802.11ax repeats L-SIG. Legacy data correlate this well with it once in a million frames.
_REPEATED = 0.72
# A header is this far from its codeword at an SINR of 3 dB. Noise is further from its nearest.
_MOST_MISFIT = 0.45


class Preamble(NamedTuple):
    lock: Lock
    header: Header | str
    """Or the kind of a frame that is not handled."""
    stop: int
    """The sample at which it says that the frame ends."""
    fields: tuple[int, ...]
    """L-SIG, and HT-SIG if there is one."""
    signals: Tracked
    """The three symbols after the long training."""
    channel: Samples
    training_symbols: int
    """How many symbols `channel` was measured on."""
    time: int
    """When, from the frame's start."""
    noise_powers: Floats
    combiner: Combiner

    def is_credible(self) -> bool:
        """Whether L-SIG is more than the codeword that lies nearest to some noise."""
        apart = self.signals.symbols[0] - signal_spectra(self.fields[0])[0]
        # Each carrier counts alike, or a tone on one of them could pass for a header.
        return bool(np.minimum(np.abs(apart[LEGACY.data]) ** 2, 1).mean() < _MOST_MISFIT)


def read_preamble(air: Air, lock: Lock, *, careful: bool) -> Preamble:
    """If `careful`, it suppresses what is on the air just before the frame and in its training."""
    spectra = read_spectra(air, lock, _BODIES, lock.early_samples)
    channel, noise_powers, _ = fit_channel(spectra[:2], _TRAININGS, _TRUST, spectra[0], 0.0)
    others = None
    if careful:
        before = read_spectra(air, lock, _BEFORE, lock.early_samples)
        others = np.concatenate([before, (spectra[:1] - spectra[1:2]) * np.float32(0.5**0.5)])
        channel = smooth_under(channel, others, 2, LEGACY)
        others = np.concatenate([before, spectra[:2] - channel * LEGACY.training])
        combiner = suppress(channel, others, LEGACY)
    else:
        channel = smooth(channel, noise_powers * np.float32(0.5), LEGACY)
        combiner = Combiner(*maximum_ratio(channel, noise_powers))
    tracker = Tracker(_LEGACY_TIME, 2, combiner)
    signals = tracker.follow(spectra[_SIGNALS], _SIGNAL_BODIES, combiner, _SIGNAL_PILOTS, None)
    header, length, fields = _read_signals(signals.symbols, combiner.precisions)
    symbols, time = 2, _LEGACY_TIME
    if isinstance(header, Header) and header.mode.mcs is not None:
        # The sender may steer the rest of the frame otherwise.
        symbols, time, channel = 1, int(_BODIES[-1]), spectra[-1] * HT.training
        if others is None:
            channel = smooth(channel, noise_powers, HT)
            combiner = Combiner(*maximum_ratio(channel, noise_powers))
        else:
            channel = smooth_under(channel, others, 1, HT)
            others = np.concatenate([others, spectra[-1:] - channel * HT.training])
            combiner = suppress(channel, others, HT)
    stop = lock.sample + length
    return Preamble(
        lock, header, stop, fields, signals, channel, symbols, time, noise_powers, combiner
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
