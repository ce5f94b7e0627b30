"""One 802.11 frame, as the remedies for overlaps take it."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from beamlock.dtypes import Samples
from beamlock.phy.ofdm import to_samples
from beamlock.phy.spatial.single_user import Decisions, Refit, UserFit
from beamlock.recovery.overlap.frame import ReadSamples, Reconstruction
from beamlock.standards.wifi.finding.long_training import synchronize
from beamlock.standards.wifi.finding.short_training import Candidate
from beamlock.standards.wifi.finding.whitened_search import whitener_before
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    GUARD_SAMPLES,
    HT_TRAINING_AT,
    NUMBERS,
    SYMBOL_SAMPLES,
)
from beamlock.standards.wifi.ppdu.grid import frame_grid
from beamlock.standards.wifi.ppdu.headers import Header
from beamlock.standards.wifi.reading.channel_model import channel_model
from beamlock.standards.wifi.reading.payload import Payload, combine_again, read_payload
from beamlock.standards.wifi.reading.preamble import DAMAGED, NO_VARIANCES, Preamble, read_preamble

# What a real transmitter's own distortion may leave on its worst symbol: −20 dB.
_DISTORTION = 0.01
# How much more than another a symbol may have left on it: a factor, and standard deviations.
_OVER_TRAINING, _OVER_OTHERS = (1.3, 10.0), (1.5, 16.0)
# A filter covers the guard, with room on both sides for the ringing of fractional delays.
_TAPS, _LEAD_TAPS = 30, 8


class Network(NamedTuple):
    """Who is listed on a radio channel, and what else is known to be there."""

    users: dict[bytes | None, int]
    """By their addresses."""
    anyone: int | None
    """The user who takes all the rest."""
    steady_power: float = 0.0
    """Of an interferer that is on the air between frames too, at one antenna."""

    def user_of(self, address: bytes | None) -> int | None:
        return self.users.get(address, self.anyone)


class WifiFrame:
    """A preamble, and the data behind it if its header is one that is handled. A `UserFrame`."""

    def __init__(self, preamble: Preamble, payload: Payload | None, network: Network) -> None:
        self.preamble, self.payload, self.network = preamble, payload, network
        self.sample = self.found_at = preamble.timing.sample
        self.stop, self.is_nulled, self.error_power = preamble.stop, preamble.is_nulled, math.inf
        passed, failed = payload.packets if payload else ({}, {})
        self.address = next(filter(None, map(mac.transmitter, (passed or failed).values())), None)
        """Only a checksum makes it certain. A damaged frame goes by what it says."""
        self.has_packets, self.passed = bool(passed), bool(passed) and not failed
        self.user = network.user_of(self.address) if passed else None
        self.packets = 0 if self.user is None else len(passed)
        self.is_mendable = preamble.header == DAMAGED
        if payload:
            self.is_mendable = not self.passed and (self.user is not None or not passed)
            symbols, carriers = len(payload.spectra), payload.header.mode.carriers
            self.error_power = payload.tracked.distance / (symbols * carriers.data.size)
            if symbols < payload.header.symbols:
                self.stop = self.sample + payload.header.bodies()[symbols]
        self._fit: UserFit | None = None
        self.may_hide_another = not (self.passed and self._is_steady())

    @classmethod
    def read(cls, read: ReadSamples, preamble: Preamble, network: Network) -> Self:
        header = preamble.header
        payload = read_payload(read, preamble, header) if isinstance(header, Header) else None
        return cls(preamble, payload, network)

    @property
    def fit(self) -> UserFit:
        """On the slicer's decisions, which need no encoding."""
        assert self.payload is not None
        self._fit = self._fit or self._with_symbols(self.payload.tracked.decisions).fit()
        return self._fit

    def _is_steady(self) -> bool:
        """Whether every symbol has as much left on it as the training had, and as the others."""
        channel, _, block_powers = self.fit
        powers, scatter = block_powers.tolist(), (FFT_SIZE * len(channel)) ** -0.5
        # A tone on a carrier repeats as the training does, so that cannot show it.
        steady = self.network.steady_power * FFT_SIZE * self.preamble.timing.gain**2
        over_training = _OVER_TRAINING[0] + _OVER_TRAINING[1] * scatter
        over_training *= max(self.preamble.noise_power, steady)
        over_others = (_OVER_OTHERS[0] + _OVER_OTHERS[1] * scatter) * min(powers)
        excess = max(powers) - min(over_training, over_others)
        return bool(
            excess < 0 or excess < _DISTORTION * np.vdot(channel, channel).real / channel.size
        )

    def read_again(self, read: ReadSamples) -> Self:
        near = Candidate(self.sample, self.preamble.timing.cfo, whitener_before(read, self.sample))
        timing = synchronize(read, near)
        if timing is None or abs(timing.sample - self.sample) > GUARD_SAMPLES:
            timing = self.preamble.timing
        return self.read(read, read_preamble(read, timing, nulling=True), self.network)

    def decisions(self) -> Decisions:
        assert self.payload is not None
        return self._with_symbols(self.payload.sent)

    def _with_symbols(self, sent: Samples) -> Decisions:
        payload, preamble = self.payload, self.preamble
        assert payload is not None
        trained = preamble.channel, float(preamble.training_symbols)
        model, arrived = channel_model(payload.header.mode.carriers), sent * payload.tracked.turns
        return Decisions(payload.spectra, arrived, NO_VARIANCES, *trained, model)

    def decode_with(self, decisions: Decisions, refit: Refit) -> Self:
        assert self.payload is not None
        return type(self)(
            self.preamble, combine_again(self.payload, self.preamble, refit), self.network
        )

    def rebuild(self) -> list[Reconstruction]:
        payload, preamble = self.payload, self.preamble
        assert payload is not None
        turns, middle = payload.tracked.turns, FFT_SIZE // 2
        grid, data = (
            frame_grid(payload.header, preamble.fields, len(turns)),
            slice(1, 1 + len(turns)),
        )
        # The tracker's phase starts from zero at the training, and its rate holds before that.
        cycles = (payload.cfo - preamble.timing.cfo) * (grid.starts - preamble.time)
        cycles[data] = 0
        cycles += preamble.timing.cfo * grid.starts
        sent, starts = grid.users[0].known.copy(), grid.starts.copy()
        sent[data] = payload.sent * turns
        sent *= np.exp(1j * math.tau / FFT_SIZE * cycles)[:, None]
        # The clock's drift turns the carriers. Its whole samples must move the symbols instead.
        slopes = np.nan_to_num(np.angle(turns[:, middle] * turns[:, middle + 1].conj()))
        if (late := np.rint(slopes * (FFT_SIZE / math.tau)).astype(np.int64)).any():
            starts[data] += late
            sent[data] *= np.exp(1j * math.tau / FFT_SIZE * np.outer(late, NUMBERS + payload.cfo))
        signal = to_samples(replace(grid, starts=starts), sent, payload.cfo)
        # An HT frame's sender may change its steering after the legacy part.
        split = 0 if payload.header.mode.mcs is None else HT_TRAINING_AT - SYMBOL_SAMPLES
        parts = ((split, signal[split:]), (0, signal[:split]))
        first = self.sample - _LEAD_TAPS
        return [Reconstruction(first + at, part, _TAPS) for at, part in parts if part.size]
