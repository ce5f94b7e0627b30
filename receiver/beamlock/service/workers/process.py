"""One worker process."""

import mmap
import struct
from collections.abc import Callable

import numpy as np

from beamlock.forking import Child
from beamlock.service.workers.gate import Announce
from beamlock.service.workers.jobs import Job, Outcome, Task, TaskKind
from beamlock.service.workers.runner import JobRunner

_SLOT = struct.Struct("Bqq")  # its task's kind and sample, and its steps so far
_KINDS: tuple[TaskKind | None, ...] = (None, "search", "frame", "remedy")


class Worker(Child):
    """Turns jobs into outcomes. It has the ring and the loaded kernels from birth."""

    def __init__(self, make_runner: Callable[[Announce], JobRunner]) -> None:
        self._make_runner, self._slot = make_runner, mmap.mmap(-1, _SLOT.size)
        super().__init__(self._start)

    @property
    def task(self) -> Task | None:
        """What it is working on. It outlasts the worker."""
        index, sample, _ = _SLOT.unpack_from(self._slot)
        return Task(kind, sample) if (kind := _KINDS[index]) else None

    @property
    def steps(self) -> int:
        """It grows with each task begun."""
        return int(_SLOT.unpack_from(self._slot)[2])

    def _announce(self, task: Task | None) -> None:
        kind, sample = task or (None, 0)
        _SLOT.pack_into(self._slot, 0, _KINDS.index(kind), sample, self.steps + 1)

    def _start(self) -> Callable[[Job], Outcome]:
        np.seterr(all="ignore")
        return self._make_runner(self._announce).run
