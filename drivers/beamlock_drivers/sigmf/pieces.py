"""Lines recordings up by sample index, and keeps the instants that all of them hold."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest

from beamlock_drivers.sigmf.recording import Recording, Stretch
from beamlock_drivers.sigmf.timeline import Timeline, capture_time, read_times
from beamlock_drivers.source import InputError

_log = logging.getLogger(__name__)

MAX_JOINS = 4_000_000
"""Pieces times recordings. This many take a few seconds."""
_TUNING_ERROR = 1e-8  # synthesizers round by some hertz; more would be a CFO between antennas


@dataclass(frozen=True, slots=True)
class Piece:
    """Instants that lie in one piece in every recording."""

    restarts: int
    first_sample: int
    count: int
    byte_offsets: tuple[int, ...]
    phases_deg: tuple[float | None, ...]
    time_anchor: tuple[int, int] | None
    """A sample index and its hardware time."""


def line_up(name: str, recordings: list[Recording], clock_rate_hz: float | None) -> list[Piece]:
    """With `clock_rate_hz`, the sample rate, the captures' times count too."""
    timelines = _timelines(recordings, clock_rate_hz) if clock_rate_hz else []
    stretches = [
        recording.lay_out(timeline) for recording, timeline in zip_longest(recordings, timelines)
    ]
    _report_times(name, timelines)
    pieces = list(_common_pieces(name, recordings, stretches))
    stored = sum(piece.count for piece in pieces)
    longest = max(sum(stretch.count for stretch in own) for own in stretches)
    if longest and not stored:
        raise InputError(
            f"the recordings of {name} have no instant in common: check their lengths, their "
            "core:global_index and their core:datetime (--ignore-datetime sets that aside)"
        )
    if not stored:
        _log.warning("%s holds no samples", name)
    elif stored < longest:
        _log.warning(
            "%s: some recordings are truncated or have gaps; reading the %d of %d instants "
            "that all of them hold",
            *(name, stored, longest),
        )
    return pieces


def _timelines(recordings: list[Recording], rate_hz: float) -> list[Timeline]:
    times = [read_times(recording.name, recording.metadata.captures) for recording in recordings]
    if not any(times):
        return []
    # Writers drop trailing zeros, so a recording's longest time tells its clock's resolution.
    resolutions = [min((time.resolution_ps for time in own), default=0) for own in times]
    origin = _common_origin(recordings, rate_hz)
    return [Timeline(rate_hz, min(filter(None, resolutions)), origin) for _ in recordings]


def _common_origin(recordings: list[Recording], rate_hz: float) -> tuple[int, int] | None:
    """The earliest start and its index, if times are all that ties the recordings together."""
    offsets = {recording.metadata.description.offset or 0 for recording in recordings}
    if len(recordings) == 1 or len(offsets) > 1:
        return None
    starts = []
    for recording in recordings:
        first = min(recording.metadata.captures, key=lambda one: one.sample_start, default=None)
        time = first and first.global_index is None and capture_time(first)
        if not first or not time:
            return None
        starts.append((time.ps, max(first.sample_start, *offsets)))
    return min(starts, key=lambda start: (start[0] - starts[0][0]) * 1e-12 * rate_hz - start[1])


def _report_times(name: str, timelines: list[Timeline]) -> None:
    if jumps := sum(timeline.jumps for timeline in timelines):
        resolution = timelines[0].resolution_samples
        _log.log(
            logging.WARNING if resolution > 1 else logging.INFO,
            "%s: its times show %d gaps or late starts, placed to within %d samples; if a "
            "host's clock wrote them, give --ignore-datetime",
            *(name, jumps, math.ceil(resolution)),
        )
    if steps_back := sum(timeline.steps_back for timeline in timelines):
        _log.warning("%s: its time steps back at %d captures, which follow on", name, steps_back)


def _common_pieces(
    name: str, recordings: list[Recording], stretches: list[list[Stretch]]
) -> Iterator[Piece]:
    remaining = [iter(own) for own in stretches]
    heads = [next(own, None) for own in remaining]
    joins = 0
    while len(current := [head for head in heads if head]) == len(heads):
        joins += len(heads)
        if joins > MAX_JOINS:
            raise InputError(f"the recordings of {name} have too many gaps to line up: split them")
        restarts, low = max((head.restarts, head.first_sample) for head in current)
        ends = [(head.restarts, head.first_sample + head.count) for head in current]
        first_end = min(ends)
        if first_end > (restarts, low):
            if len(current) > 1:
                _check_frequencies(recordings, current)
            offsets = tuple(
                head.byte_offset + (low - head.first_sample) * recording.instant_bytes
                for head, recording in zip(current, recordings, strict=True)
            )
            phases_deg = tuple(head.capture.phase_offset_deg for head in current)
            time_ns = current[0].capture.time_ns
            anchor = None if time_ns is None else (current[0].first_sample, time_ns)
            yield Piece(restarts, low, first_end[1] - low, offsets, phases_deg, anchor)
        for index, end in enumerate(ends):
            if end == first_end:
                heads[index] = next(remaining[index], None)


def _check_frequencies(recordings: list[Recording], heads: list[Stretch]) -> None:
    tuned = [
        (head.capture.frequency, recording.name)
        for head, recording in zip(heads, recordings, strict=True)
        if head.capture.frequency is not None
    ]
    if tuned and not math.isclose(min(tuned)[0], max(tuned)[0], rel_tol=_TUNING_ERROR):
        (low_hz, low), (high_hz, high) = min(tuned), max(tuned)
        raise InputError(
            f"{low} is at {low_hz:.12g} Hz, but {high} is at {high_hz:.12g} Hz (core:frequency): "
            "the antennas of an array must be tuned alike"
        )
