"""From chunks of samples to jobs: follows the stream's gaps and restarts, and cuts it up."""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from beamlock.receiver import StretchReceiver
from beamlock.service.workers.jobs import Job
from beamlock_drivers.source import Chunk


@dataclass(slots=True, eq=False)
class Segment:
    """A part of the stream with no gap. No frame spans two segments."""

    first_sample: int
    end: int
    shift: int
    """What a sample index lacks to be its position in the store."""
    count_shift: int
    """What it lacks to be the number of instants received before it, skipped ones too."""
    next_stretch: int
    """The first that has not been dealt out."""
    is_restart: bool
    """Nothing connects it to the segment before, as a gap would."""
    has_ended: bool = False
    ends_in_overload: bool = False
    """The samples after it came, but were skipped."""
    formats: list[tuple[int, float | None]] = field(default_factory=list)
    clocks: list[tuple[int, int]] = field(default_factory=list)
    """Sample indices with their hardware times, wherever the one before does not foretell it."""
    coherence_losses: deque[int] = field(default_factory=deque)
    taken: frozenset[int] = frozenset()
    """The frames that early jobs have reported."""
    reported_until: int | None = None
    """How far early jobs have come."""

    def time_ns(self, sample: int, sample_rate_hz: float) -> int | None:
        if not self.clocks:
            return None
        known, time_ns = self.clocks[_entry_at(self.clocks, sample)]
        return time_ns + round((sample - known) * 1e9 / sample_rate_hz)

    def forget(self, before_sample: int) -> None:
        del self.formats[: _entry_at(self.formats, before_sample)]
        del self.clocks[: _entry_at(self.clocks, before_sample)]


def _entry_at(entries: list[tuple[int, float | None]] | list[tuple[int, int]], sample: int) -> int:
    return max(bisect_right(entries, sample, key=lambda entry: entry[0]) - 1, 0)


class Scheduler:
    """Deals out a stream's stretches in order. It never looks at a sample."""

    def __init__(self, stretches: StretchReceiver, sample_rate_hz: float) -> None:
        self._stretches, self._sample_rate_hz = stretches, sample_rate_hz
        self._segments: deque[Segment] = deque()
        self._next_sample: int | None = None
        self._received = 0
        self._skipped_a_change = False
        """The antennas' phases may have changed within the samples skipped last."""
        self.position = 0
        """The store's position after the newest sample."""

    @property
    def is_empty(self) -> bool:
        return not self._segments

    @property
    def needed_position(self) -> int:
        """The oldest position that a job yet to be dealt out will read."""
        if not self._segments:
            return self.position
        segment = self._segments[0]
        first = segment.next_stretch - self._stretches.standard.before_samples
        return min(max(first, segment.first_sample), segment.end) + segment.shift

    @property
    def ready_instants(self) -> int:
        """How much of the oldest segment can be dealt out now: a whole number of stretches."""
        if not self._segments:
            return 0
        segment, stretches = self._segments[0], self._stretches
        until = (
            stretches.last_until(segment.end)
            if segment.has_ended
            else stretches.whole_until(segment.end)
        )
        return max(until - segment.next_stretch, 0)

    @property
    def can_grow(self) -> bool:
        """Whether waiting may add to `ready_instants`."""
        return not (self._segments and self._segments[0].has_ended)

    def add(self, chunk: Chunk) -> None:
        """Take the store's next samples."""
        first = chunk.first_sample
        if chunk.fresh or first != self._next_sample or not self._is_open:
            is_restart = self._restarts(chunk) or self._skipped_a_change
            self._skipped_a_change = False
            self.end_stream()
            shifts = self.position - first, self._received - first
            start = self._stretches.first_stretch(first)
            self._segments.append(Segment(first, first, *shifts, start, is_restart))
        segment = self._segments[-1]
        if not segment.formats or segment.formats[-1][1] != chunk.full_scale:
            segment.formats.append((first, chunk.full_scale))
        if chunk.time_ns is not None:
            foretold = segment.time_ns(first, self._sample_rate_hz)
            if foretold is None or abs(chunk.time_ns - foretold) > 1:  # more than rounding
                segment.clocks.append((first, chunk.time_ns))
        if chunk.coherence_lost:
            segment.coherence_losses.append(first)
        segment.end = self._next_sample = first + chunk.count
        self.position += chunk.count
        self._received += chunk.count

    def skip(self, chunk: Chunk) -> None:
        """Take note of samples that came, but were not put into the store."""
        self._skipped_a_change |= self._restarts(chunk) or chunk.coherence_lost
        if self._is_open:
            self._segments[-1].ends_in_overload = True
        self.end_stream()
        self._next_sample = chunk.first_sample + chunk.count
        self._received += chunk.count

    def lag_s(self, oldest: tuple[Segment, Job] | None) -> float:
        """The stream received and not yet reported. `oldest` is the first job that is still out."""
        if not (oldest or self._segments):
            return 0.0
        segment = oldest[0] if oldest else self._segments[0]
        done = max(oldest[1].start if oldest else segment.next_stretch, segment.first_sample)
        done = max(done, segment.reported_until or done)
        return round((self._received - segment.count_shift - done) / self._sample_rate_hz, 6)

    def end_stream(self) -> None:
        self._next_sample = None
        if self._segments:
            self._segments[-1].has_ended = True

    def deal(self, instants: int) -> tuple[Segment, Job]:
        """The next stretches: as many as hold `instants`, if they are ready."""
        segment = self._segments[0]
        stop = self._stretches.last_until(segment.next_stretch + min(instants, self.ready_instants))
        job = self._job(segment, stop)
        segment.next_stretch = stop
        if segment.has_ended and stop >= segment.end:
            self._segments.popleft()
        return segment, job

    def deal_early(self, reason: Literal["slow", "stalled"]) -> tuple[Segment, Job]:
        """A look at the stretches that are not yet whole. Only when none is ready."""
        segment = self._segments[0]
        job = self._job(segment, self._stretches.last_until(segment.end))
        job.early = reason
        return segment, job

    def change_stretches(self, stretches: StretchReceiver) -> None:
        """Go on with another standard's stretches. What lies in both is searched twice."""
        if self._segments:  # a longer margin must not reach into samples that have been overwritten
            self._segments[0].first_sample = self.needed_position - self._segments[0].shift
        self._stretches = stretches
        for segment in self._segments:
            segment.next_stretch -= segment.next_stretch % stretches.standard.stretch_samples

    @property
    def _is_open(self) -> bool:
        return bool(self._segments) and not self._segments[-1].has_ended

    def _restarts(self, chunk: Chunk) -> bool:
        return chunk.fresh or self._next_sample is None or chunk.first_sample < self._next_sample

    def _job(self, segment: Segment, stop: int) -> Job:
        start = segment.next_stretch
        first, end = self._stretches.reach(start, stop, segment.first_sample, segment.end)
        formats = segment.formats[
            _entry_at(segment.formats, first) : _entry_at(segment.formats, end) + 1
        ]
        if segment.taken:
            segment.taken = frozenset(sample for sample in segment.taken if sample >= first)
        return Job(start, stop, first, end, first + segment.shift, formats, taken=segment.taken)
