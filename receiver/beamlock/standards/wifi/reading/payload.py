"""A frame's data: read once quickly, and again with a channel refitted on the decisions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beamlock.coding.viterbi import viterbi
from beamlock.dtypes import Bits, Floats, Samples
from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, GUARD_SAMPLES
from beamlock.standards.wifi.ppdu.encoding import data_pilots, data_spectra, descramble
from beamlock.standards.wifi.ppdu.headers import LONGEST_FRAME_SAMPLES, SERVICE_BYTES, Header
from beamlock.standards.wifi.reading.bits import soft_bits
from beamlock.standards.wifi.reading.combining import Combiner, Fit, fit_channel, maximum_ratio
from beamlock.standards.wifi.reading.preamble import Preamble
from beamlock.standards.wifi.reading.smoothing import smooth
from beamlock.standards.wifi.reading.spectra import read_spectra, unshifted
from beamlock.standards.wifi.reading.suppressing import smooth_under, steady_runs, suppress
from beamlock.standards.wifi.reading.tracking import Tracked, Tracker

# The windows move with the clock after so many symbols, in which 50 ppm are half a sample.
_RUN_SYMBOLS = 128
# Pilots that fall under this share of their amplitude for a whole run show a false length.
_VANISHED = 0.25
# The decoder's symbol is believed unless it lies this much further off than the slicer's.
_WORSE_THAN_SLICER = 2.5
_FULL_TRUST = np.ones(LONGEST_FRAME_SAMPLES // FFT_SIZE, np.float32)


class Run(NamedTuple):
    """Symbols that were combined alike."""

    symbols: slice
    combiner: Combiner


@dataclass(frozen=True, eq=False)
class Reading:
    preamble: Preamble
    header: Header
    spectra: Samples
    """[symbol, antenna, bin]. It ends early if the frame did."""
    tracked: Tracked
    cfo: float
    scrambled: Bits
    packets: mac.Unpacked

    @property
    def passed(self) -> bool:
        return bool(self.packets.passed) and not self.packets.failed

    @cached_property
    def sent(self) -> Samples:
        """The best guess at each symbol, [symbol, bin]."""
        symbols, decisions = self.tracked.symbols, self.tracked.decisions
        coded = data_spectra(self.header, self.scrambled)[: len(symbols)]
        by_code, by_slicer = (np.sum(np.abs(symbols - x) ** 2, axis=1) for x in (coded, decisions))
        # A sender may fill the last symbol in a way of its own.
        is_believed = by_code < _WORSE_THAN_SLICER * by_slicer
        is_believed[:-1] |= self.passed
        return np.where(is_believed[:, None], coded, decisions)

    def fit(self, sent: Samples, trust: Floats | None = None) -> Fit:
        """The channel over the training and `sent`. `trust` weighs the data's symbols."""
        trust = _FULL_TRUST[: len(sent)] if trust is None else trust
        prior, weight = self.preamble.channel, float(self.preamble.training_symbols)
        return Fit(*fit_channel(self.spectra, sent * self.tracked.turns, trust, prior, weight))


def read_payload(air: Air, preamble: Preamble, header: Header) -> Reading:
    """With the preamble's channel and combiner."""
    lock, tracker, combiner = preamble.lock, _tracker(preamble), preamble.combiner
    early = (
        lock.early_samples if header.guard_samples == GUARD_SAMPLES else lock.short_early_samples
    )
    bodies, spectra, parts = header.bodies(), [], []
    if header.mode.mcs is not None:
        early = unshifted(air, lock, bodies, early)
    for first in range(0, bodies.size, _RUN_SYMBOLS):
        times = bodies[first : first + _RUN_SYMBOLS]
        spectra.append(read_spectra(air, lock, times, early - tracker.drift_samples))
        pilots = data_pilots(header.mode, first, times.size)
        parts.append(tracker.follow(spectra[-1], times, combiner, pilots, header.mode))
        if parts[-1].pilot_gain < _VANISHED:
            break
    soft = [soft_bits(part.symbols, combiner.precisions, header.mode) for part in parts]
    return _reading(preamble, header, _joined(spectra), parts, soft, tracker)


def refit(reading: Reading, *, careful: bool) -> Reading:
    """Fit the channel to the decisions, and read again. If `careful`, combine by MVDR."""
    preamble, header, carriers = reading.preamble, reading.header, reading.header.mode.carriers
    arrived = reading.sent * reading.tracked.turns
    powers = np.mean(
        np.abs(reading.spectra - arrived[:, None] * preamble.channel) ** 2, axis=(1, 2)
    )
    # The training's noise is the unit, so that a clean training outweighs collided data.
    trust = np.minimum(preamble.noise_powers.mean() / powers, 1).astype(np.float32)
    fit, symbols = reading.fit(reading.sent, trust), float(trust.sum()) + preamble.training_symbols
    if careful:
        residual = reading.spectra - arrived[:, None] * fit.channel
        channel = smooth_under(
            fit.channel, residual * trust[:, None, None] ** 0.5, symbols, carriers
        )
        residual = reading.spectra - arrived[:, None] * channel
        spans = steady_runs(fit.symbol_powers)
        runs = [Run(span, suppress(channel, residual[span], carriers)) for span in spans]
    else:
        noise = np.minimum(fit.noise_powers, preamble.noise_powers)
        channel = smooth(fit.channel, noise * np.float32(1 / symbols), carriers)
        runs = [Run(slice(0, len(arrived)), Combiner(*maximum_ratio(channel, fit.noise_powers)))]
    tracker, bodies, parts, soft = _tracker(preamble), header.bodies(), [], []
    for span, combiner in runs:
        pilots = data_pilots(header.mode, span.start, span.stop - span.start)
        part = tracker.follow(reading.spectra[span], bodies[span], combiner, pilots, header.mode)
        # A symbol that a burst has hit counts for less.
        powers = fit.symbol_powers[span]
        weights = np.minimum(1.5 * np.median(powers) / (powers + 1e-20), 1)
        parts.append(part)
        soft.append(soft_bits(part.symbols, combiner.precisions, header.mode) * weights[:, None])
    return _reading(preamble, header, reading.spectra, parts, soft, tracker)


def _tracker(preamble: Preamble) -> Tracker:
    return Tracker(preamble.time, preamble.training_symbols, preamble.combiner)


def _joined(parts: list[Samples]) -> Samples:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _reading(
    preamble: Preamble,
    header: Header,
    spectra: Samples,
    parts: list[Tracked],
    soft: list[Floats],
    tracker: Tracker,
) -> Reading:
    tracked, bits = parts[0], soft[0].ravel()
    if len(parts) > 1:
        tracked, bits = Tracked.join(parts), np.concatenate(soft).ravel()
    # Of a frame that ended early, the last byte's bits stand in for the tail.
    length = (
        SERVICE_BYTES + header.length_bytes
        if len(spectra) == header.symbols
        else bits.size // 16 - 1
    )
    scrambled = viterbi(bits, min(length, SERVICE_BYTES + header.length_bytes))
    packets = mac.unpack(descramble(scrambled), header.aggregate)
    cfo = preamble.lock.cfo + tracker.cfo
    return Reading(preamble, header, spectra, tracked, cfo, scrambled, packets)
