"""A run of stretches as a piece of work, and what comes of it."""

from dataclasses import dataclass, field
from typing import Literal

from beamlock.antennas.calibration import Errors
from beamlock.messaging.messages import Scope
from beamlock.results import Frame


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
    failures: dict[int, str] = field(default_factory=dict)
    """Frames to leave alone, with what went wrong before."""
    decodes: bool = True
    """If not, frames are only counted."""
    retries: bool = True
    scope: Literal["frame", "anything"] | None = None
    """What to make a scope of, if there is one."""
    probes: bool = False
    """Whether to look for a signal of any kind, where no frame is found."""
    antenna_errors: Errors | None = None
    """For the scope: what a reference user has shown so far."""

    @property
    def own_instants(self) -> int:
        """How many lie in its stretches, not in the margins."""
        return max(min(self.stop, self.end) - max(self.start, self.first_sample), 0)


@dataclass(slots=True)
class Outcome:
    reports: list[Frame] = field(default_factory=list)
    taken: list[int] = field(default_factory=list)
    """The frames that an early job has reported, by where they were sighted."""
    skipped: int = 0
    """Instants that were not searched."""
    scope: Scope | None = None
    has_signal: bool = False
    read_s: float = 0.0
    find_s: float = 0.0
    decode_s: float = 0.0
    wall_s: float = 0.0
