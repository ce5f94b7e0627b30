"""From chunks of samples to jobs: follows the stream's gaps and restarts, and cuts it up."""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from beamlock.receiver import StretchReceiver
from beamlock.service.workers.jobs import Job
from beamlock_drivers.source import Chunk


@dataclass(slots=True, eq=False)
class Run:
    """A part of the stream with no gap. No frame spans two runs."""

    first_sample: int
    end: int
    shift: int
    """What a sample index lacks to be its position in the store."""
    next_stretch: int
    """The first that has not been dealt out."""
    is_restart: bool
    """Nothing connects it to the run before, as a gap would."""
    has_ended: bool = False
    formats: list[tuple[int, float | None]] = field(default_factory=list)
    clocks: list[tuple[int, int]] = field(default_factory=list)
    """Sample indices with their hardware times, wherever the one before does not foretell it."""
    coherence_losses: deque[int] = field(default_factory=deque)
    taken: frozenset[int] = frozenset()
    """The frames that early jobs have reported."""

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
        self._runs: deque[Run] = deque()
        self._next_sample: int | None = None
        self.position = 0
        """The store's position after the newest sample."""

    @property
    def is_empty(self) -> bool:
        return not self._runs

    @property
    def needed_position(self) -> int:
        """The oldest position that a job yet to be dealt out will read."""
        if not self._runs:
            return self.position
        run = self._runs[0]
        first = run.next_stretch - self._stretches.standard.before_samples
        return min(max(first, run.first_sample), run.end) + run.shift

    @property
    def ready_instants(self) -> int:
        """How much of the oldest run can be dealt out now: a whole number of stretches."""
        if not self._runs:
            return 0
        run, stretches = self._runs[0], self._stretches
        until = stretches.last_until(run.end) if run.has_ended else stretches.whole_until(run.end)
        return max(until - run.next_stretch, 0)

    @property
    def can_grow(self) -> bool:
        """Whether waiting may add to `ready_instants`."""
        return not (self._runs and self._runs[0].has_ended)

    def add(self, chunk: Chunk) -> None:
        """Take the store's next samples."""
        first, expected = chunk.first_sample, self._next_sample
        if chunk.fresh or first != expected:
            self.end_stream()
            is_restart = chunk.fresh or expected is None or first < expected
            start = self._stretches.first_stretch(first)
            self._runs.append(Run(first, first, self.position - first, start, is_restart))
        run = self._runs[-1]
        if not run.formats or run.formats[-1][1] != chunk.full_scale:
            run.formats.append((first, chunk.full_scale))
        if chunk.time_ns is not None:
            foretold = run.time_ns(first, self._sample_rate_hz)
            if foretold is None or abs(chunk.time_ns - foretold) > 1:  # more than rounding
                run.clocks.append((first, chunk.time_ns))
        if chunk.coherence_lost:
            run.coherence_losses.append(first)
        run.end = self._next_sample = first + chunk.count
        self.position += chunk.count

    def end_stream(self) -> None:
        self._next_sample = None
        if self._runs:
            self._runs[-1].has_ended = True

    def deal(self, instants: int) -> tuple[Run, Job]:
        """The next stretches: as many as hold `instants`, if they are ready."""
        run = self._runs[0]
        stop = self._stretches.last_until(run.next_stretch + min(instants, self.ready_instants))
        job = self._job(run, stop)
        run.next_stretch = stop
        if run.has_ended and stop >= run.end:
            self._runs.popleft()
        return run, job

    def deal_early(self, reason: Literal["slow", "stalled"]) -> tuple[Run, Job]:
        """A look at the stretches that are not yet whole. Only when none is ready."""
        run = self._runs[0]
        job = self._job(run, self._stretches.last_until(run.end))
        job.early = reason
        return run, job

    def change_stretches(self, stretches: StretchReceiver) -> None:
        """Go on with another standard's stretches. What lies in both is searched twice."""
        if self._runs:  # a longer margin must not reach into samples that have been overwritten
            self._runs[0].first_sample = self.needed_position - self._runs[0].shift
        self._stretches = stretches
        for run in self._runs:
            run.next_stretch -= run.next_stretch % stretches.standard.stretch_samples

    def _job(self, run: Run, stop: int) -> Job:
        start = run.next_stretch
        first, end = self._stretches.reach(start, stop, run.first_sample, run.end)
        formats = run.formats[_entry_at(run.formats, first) : _entry_at(run.formats, end) + 1]
        if run.taken:
            run.taken = frozenset(sample for sample in run.taken if sample >= first)
        return Job(start, stop, first, end, first + run.shift, formats, taken=run.taken)
