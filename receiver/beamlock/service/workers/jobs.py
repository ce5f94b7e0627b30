"""Consecutive stretches as a piece of work, and what comes of it."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from beamlock.antennas.calibration import Errors
from beamlock.messaging.messages import Scope
from beamlock.results import Frame

TaskKind = Literal["search", "frame", "remedy"]


class Task(NamedTuple):
    """The part of a job that a failure is blamed on, and that is then left out.

    It is the search of the stretch that starts at `sample`, the first attempt at the frame
    there, or the further attempts at that frame.
    """

    kind: TaskKind
    sample: int


Failures = dict[Task, str]
"""What went wrong in each task."""


def with_failure(failures: Failures, task: Task, what: str) -> Failures:
    """Remedies that were blamed before a frame was get another chance, without that frame."""
    kept = {t: w for t, w in failures.items() if (t.kind, task.kind) != ("remedy", "frame")}
    return kept | {task: what}


@dataclass(slots=True)
class Job:
    """The stretches from `start` to `stop`, in the samples from `first_sample` to `end`."""

    start: int
    stop: int
    first_sample: int
    end: int
    position: int
    """Where `first_sample` lies in the store."""
    formats: list[tuple[int, float | None]]
    """Sample indices, each with the `Chunk.full_scale` that holds from there on."""
    early: Literal["slow", "stalled"] | None = None
    """Why the stretches are looked at before they are whole. They will be dealt out again."""
    taken: frozenset[int] = frozenset()
    """Frames that an early job has reported."""
    ready_at: float = math.inf
    """When its first stretch was whole."""
    is_resent: bool = False
    """A worker has died or hung over it."""
    failures: Failures = field(default_factory=dict)
    """Tasks that keep taking down workers."""
    scope: Literal["frame", "anything"] | None = None
    """What to make a scope of, if there is one."""
    probes: bool = False
    """Whether to look for a signal of any kind, where no frame is found."""
    antenna_errors: Errors | None = None
    """For the scope: what a reference user has shown so far."""

    @property
    def own_instants(self) -> int:
        """How many lie in its stretches, not in the margins."""
        return self.instants_within(self.start, self.stop)

    def instants_within(self, start: int, stop: int) -> int:
        return max(min(stop, self.end) - max(start, self.first_sample), 0)


@dataclass(slots=True)
class Outcome:
    """A worker's answer to a job."""

    reports: list[Frame] = field(default_factory=list)
    taken: list[int] = field(default_factory=list)
    """The frames that an early job has reported, by where they were detected."""
    reported_until: int | None = None
    """How far an early job has come."""
    skipped: int = 0
    """Instants that were not searched."""
    retries_skipped: int = 0
    """Further attempts for which there was no time, whether or not their frame is reported."""
    failures: Failures = field(default_factory=dict)
    """Of searches and remedies. A frame that failed is among the reports."""
    scope: Scope | None = None
    has_signal: bool = False
    read_s: float = 0.0
    find_s: float = 0.0
    decode_s: float = 0.0
    wall_s: float = 0.0
