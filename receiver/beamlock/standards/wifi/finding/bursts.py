"""One pass over a stretch: its preambles, and the bursts into which pauses divide the air.

A burst is received from its own samples alone. So it is settled soon after it has ended.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats
from beamlock.recovery.overlap.frame import ReadSamples
from beamlock.recovery.overlap.state import merged
from beamlock.recovery.overlap.stream import MOST_ENERGY, ArrayStream
from beamlock.standards.wifi.finding.background import SECTION_SAMPLES, Background
from beamlock.standards.wifi.finding.long_training import REACH_SAMPLES, synchronize
from beamlock.standards.wifi.finding.short_training import (
    BLOCK_SAMPLES,
    LOOKAHEAD_SAMPLES,
    Candidate,
    find_candidates,
)
from beamlock.standards.wifi.ppdu.carriers import GUARD_SAMPLES, HT_TRAINING_AT, SYMBOL_SAMPLES
from beamlock.standards.wifi.ppdu.headers import LONGEST_FRAME_SAMPLES
from beamlock.standards.wifi.reading.preamble import Preamble, read_preamble

SAME_FRAME_SAMPLES = 32
LOOK_BACK_SAMPLES = LONGEST_FRAME_SAMPLES + -LONGEST_FRAME_SAMPLES % SECTION_SAMPLES
SETTLING_SAMPLES = 2048
"""So long after a burst it is known that no frame begins in the pause: its preamble is over."""
_PAUSE_SAMPLES = 2 * SECTION_SAMPLES
# No frame further from a candidate has a training there.
_NEAR_SAMPLES = 2 * HT_TRAINING_AT + REACH_SAMPLES
_FIRST_LOOK_BACK_SAMPLES = 16 * SECTION_SAMPLES
# Of the frames before a stretch, only the last few are likely to be on the air still.
_EARLIER_CANDIDATES = 6
# A section is busy this far above the quietest: a share for gains that wander, and standard
# deviations for the scatter between the quietest and the loudest of some hundred sections.
_BUSY_SHARE, _BUSY_DEVIATIONS = 0.1, 8.0


class Burst(NamedTuple):
    """Air that is busy from one pause to the next."""

    stream: ArrayStream
    span: range
    preambles: list[Preamble]
    unexplained: list[range]
    """Where a frame may have begun, since more than noise is on the air that no header explains."""


def find_bursts(
    stream: ArrayStream, background: Background, start: int, stop: int
) -> Iterator[Burst]:
    """Of the stretch from `start` to `stop`, with the frames that are on the air as it begins."""
    first = max(start, stream.first_sample - stream.first_sample % SECTION_SAMPLES)
    first, stop = first - SECTION_SAMPLES, min(stop, stream.stop) + SECTION_SAMPLES
    stream, candidates, busy = _scan(stream, background, first, stop + -stop % SECTION_SAMPLES)
    earlier = _look_back(stream, background, first) if busy and busy[0].start == first else []
    preambles = read_preambles(stream.read, earlier + candidates, [], background.has_interferer)
    preambles = [each for each in preambles if each.stop > first]
    on_air = merged(range(each.sample, each.stop + GUARD_SAMPLES) for each in preambles)
    unexplained = list(_outside(busy, on_air))
    starts = [each.sample for each in preambles]
    for span in merged(on_air + unexplained, _PAUSE_SAMPLES):
        own = preambles[bisect_left(starts, span.start) : bisect_left(starts, span.stop)]
        yield Burst(stream, span, own, [each for each in unexplained if each.start in span])


def read_preambles(
    read: ReadSamples,
    candidates: Iterable[Candidate],
    known: Sequence[Preamble],
    nulling: bool,
) -> list[Preamble]:
    """Those that prove to be new frames, in order."""
    found: list[Preamble] = []
    # Of two candidates for one frame, the whitened one comes first.
    for candidate in sorted(candidates, key=lambda c: c.sample + REACH_SAMPLES * (c[2] is None)):
        near = [
            p for p in (*known, *found[-3:]) if abs(candidate.sample - p.sample) < _NEAR_SAMPLES
        ]
        if near and any(_repeats(candidate.sample, each, REACH_SAMPLES) for each in near):
            continue
        timing = synchronize(read, candidate)
        if timing is None or any(_repeats(timing.sample, p, SAME_FRAME_SAMPLES) for p in near):
            continue
        if timing.is_convincing or not any(each.has_training_at(timing.sample) for each in near):
            preamble = read_preamble(read, timing, nulling=nulling)
            if timing.is_convincing or preamble.is_readable:
                found.append(preamble)
    return sorted(found, key=lambda each: each.sample)


def _repeats(sample: int, preamble: Preamble, reach: int) -> bool:
    """Whether it is that frame's start, or the second short training of an HT frame."""
    apart = sample - preamble.sample
    is_second = abs(apart - (HT_TRAINING_AT - 2 * SYMBOL_SAMPLES)) <= reach
    return abs(apart) <= reach or (is_second and preamble.has_training_at(sample))


def _scan(
    stream: ArrayStream, background: Background, start: int, stop: int
) -> tuple[ArrayStream, list[Candidate], list[range]]:
    """The candidates and the busy spans, from `start` to `stop`: whole sections.

    The stream keeps the window, so that reading a frame there costs nothing.
    """
    window = stream.unchecked(start, stop - start + LOOKAHEAD_SAMPLES)
    candidates, energies = find_candidates(window, start)
    if energies.max() < MOST_ENERGY:
        stream = replace(stream, ready=(start, window[: energies.size * BLOCK_SAMPLES]))
    level, beams, whitener = background.power, window.shape[1], background.whitener
    if whitener is not None:
        level, beams = 1.0, whitener.shape[1]
        more, energies = find_candidates(window, start, whitener)
        candidates += more
    sections, blocks = (stop - start) // SECTION_SAMPLES, SECTION_SAMPLES // BLOCK_SAMPLES
    scale = np.full(blocks, 1 / (SECTION_SAMPLES * beams), np.float32)
    powers: Floats = energies[: sections * blocks].reshape(-1, blocks) @ scale
    # The probes may all have been busy. Only sections that the stream fills can tell.
    floors, missing = np.minimum(powers, level), -((start - stream.first_sample) // SECTION_SAMPLES)
    floors[: max(missing, 0)] = level
    margin = _BUSY_SHARE + _BUSY_DEVIATIONS / math.sqrt(SECTION_SAMPLES * min(beams, 16))
    busy = np.zeros(sections + 2, np.bool_)
    busy[1:-1] = powers > (1 + margin) * np.minimum.accumulate(floors)
    edges = (start + SECTION_SAMPLES * np.flatnonzero(busy[1:] != busy[:-1])).tolist()
    return stream, candidates, list(map(range, edges[::2], edges[1::2]))


def _look_back(stream: ArrayStream, background: Background, stop: int) -> list[Candidate]:
    """The last candidates since the air was last quiet."""
    found: list[Candidate] = []
    earliest, reach = stop - LOOK_BACK_SAMPLES, _FIRST_LOOK_BACK_SAMPLES
    while stop > max(earliest, stream.first_sample) and len(found) < _EARLIER_CANDIDATES:
        start = max(stop - reach, earliest)
        _, candidates, busy = _scan(stream, background, start, stop)
        since = busy[-1].start if busy and busy[-1].stop == stop else stop
        found += [each for each in candidates if each.sample >= since - _PAUSE_SAMPLES]
        if since > start:
            break
        stop, reach = start, 4 * reach
    return sorted(found, key=lambda each: each.sample)[-_EARLIER_CANDIDATES:]


def _outside(busy: list[range], on_air: list[range]) -> Iterator[range]:
    """The busy sections that no frame touches. What is there may have begun a little earlier."""
    stops = [span.stop for span in on_air]
    for span in busy:
        start = span.start
        for frame in on_air[bisect_left(stops, start) :]:
            if frame.start >= span.stop:
                break
            if frame.start - start >= SECTION_SAMPLES:
                yield range(start - _PAUSE_SAMPLES, frame.start)
            start = frame.stop + -frame.stop % SECTION_SAMPLES
        if start < span.stop:
            yield range(start - _PAUSE_SAMPLES, span.stop)
