"""A frame's data: from its samples, or from its spectra, to the MAC frames."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beamlock.coding.viterbi import viterbi
from beamlock.dtypes import Bits, Floats, Samples
from beamlock.phy.spatial.single_user import Refit
from beamlock.recovery.overlap.frame import ReadSamples
from beamlock.standards.wifi.ppdu import mac
from beamlock.standards.wifi.ppdu.carriers import GUARD_SAMPLES
from beamlock.standards.wifi.ppdu.encoding import data_pilots, data_spectra, descramble
from beamlock.standards.wifi.ppdu.headers import SERVICE_BYTES, Header
from beamlock.standards.wifi.reading.bits import soft_bits
from beamlock.standards.wifi.reading.preamble import Preamble
from beamlock.standards.wifi.reading.spectra import read_spectra, unshifted
from beamlock.standards.wifi.reading.tracking import ForwardTracker, TrackedSymbols

# The windows move with the clock after so many symbols, in which 50 ppm are half a sample.
_RUN_SYMBOLS = 128
# Pilots that fall under this share of their amplitude for a whole run show a false length.
_VANISHED = 0.25
# The decoder's symbol is believed unless it lies this much further off than the slicer's.
_WORSE_THAN_SLICER = 2.5
# A symbol with more than this many times the usual residual counts for less: a burst has hit it.
_HIT = 1.5


@dataclass(frozen=True, eq=False)
class Payload:
    """One reading of a frame's data symbols."""

    header: Header
    spectra: Samples
    """[symbol, antenna, bin]. It ends early if the frame did."""
    tracked: TrackedSymbols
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
        by_code, by_slicer = (np.vecdot(x, x).real for x in (symbols - coded, symbols - decisions))
        # A sender may fill the last symbol in a way of its own.
        is_believed = by_code < _WORSE_THAN_SLICER * by_slicer
        is_believed[:-1] |= self.passed
        return np.where(is_believed[:, None], coded, decisions)


def read_payload(read: ReadSamples, preamble: Preamble, header: Header) -> Payload:
    """With the preamble's combiner."""
    timing, tracker, combiner = preamble.timing, _tracker(preamble), preamble.combiner
    is_short = header.guard_samples < GUARD_SAMPLES
    early = timing.short_early_samples if is_short else timing.early_samples
    bodies, spectra, parts = header.bodies(), [], []
    if header.mode.mcs is not None:
        early = unshifted(read, timing, bodies, early)
    for first in range(0, len(bodies), _RUN_SYMBOLS):
        times = bodies[first : first + _RUN_SYMBOLS]
        spectra.append(read_spectra(read, timing, times, early - tracker.drift_samples))
        pilots = data_pilots(header.mode, first, len(times))
        parts.append(tracker.follow(spectra[-1], times, combiner, pilots, header.mode))
        if parts[-1].pilot_gain < _VANISHED:
            break
    soft = [soft_bits(part.symbols, combiner.precisions, header.mode) for part in parts]
    joined = spectra[0] if len(spectra) == 1 else np.concatenate(spectra)
    return _decoded(header, joined, parts, soft, timing.cfo + tracker.cfo)


def combine_again(payload: Payload, preamble: Preamble, refit: Refit) -> Payload:
    """The same spectra, through the combiners of a refit."""
    header, tracker, parts, soft = payload.header, _tracker(preamble), [], []
    bodies, mode = header.bodies(), header.mode
    for run, combiner in refit.runs:
        pilots, powers = data_pilots(mode, run.start, run.stop - run.start), refit.block_powers[run]
        parts.append(tracker.follow(payload.spectra[run], bodies[run], combiner, pilots, mode))
        weights = np.minimum(_HIT * np.sort(powers)[powers.size // 2] / powers, 1)
        soft.append(soft_bits(parts[-1].symbols, combiner.precisions, mode) * weights[:, None])
    return _decoded(header, payload.spectra, parts, soft, preamble.timing.cfo + tracker.cfo)


def _tracker(preamble: Preamble) -> ForwardTracker:
    return ForwardTracker(preamble.time, preamble.training_symbols, preamble.combiner)


def _decoded(
    header: Header, spectra: Samples, parts: list[TrackedSymbols], soft: list[Floats], cfo: float
) -> Payload:
    tracked, bits = parts[0], soft[0].ravel()
    if len(parts) > 1:
        tracked, bits = TrackedSymbols.join(parts), np.concatenate(soft).ravel()
    length = SERVICE_BYTES + header.length_bytes
    if len(spectra) < header.symbols:
        # The last byte's bits stand in for the tail.
        length = min(length, bits.size // 16 - 1)
    scrambled = viterbi(bits, length)
    packets = mac.unpack(descramble(scrambled), header.aggregate)
    return Payload(header, spectra, tracked, cfo, scrambled, packets)
