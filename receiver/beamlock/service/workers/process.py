"""One worker process."""

import mmap
import struct
from collections.abc import Callable

import numpy as np

from beamlock.forking import Child
from beamlock.service.workers.jobs import Job, Outcome
from beamlock.service.workers.runner import Announce, JobRunner

_SLOT = struct.Struct("?qq")  # whether it decodes a frame, which, and its steps so far


class Worker(Child):
    """Turns jobs into outcomes. It has the ring and the loaded kernels from birth."""

    def __init__(self, make_runner: Callable[[Announce], JobRunner]) -> None:
        self._make_runner, self._slot = make_runner, mmap.mmap(-1, _SLOT.size)
        super().__init__(self._start)

    @property
    def current_frame(self) -> int | None:
        """Where the frame that it is decoding was sighted. It outlasts the worker."""
        is_decoding, sample, _ = _SLOT.unpack_from(self._slot)
        return int(sample) if is_decoding else None

    @property
    def steps(self) -> int:
        """It grows with each piece searched and each frame begun."""
        return int(_SLOT.unpack_from(self._slot)[2])

    def _announce(self, sample: int | None) -> None:
        _SLOT.pack_into(self._slot, 0, sample is not None, sample or 0, self.steps + 1)

    def _start(self) -> Callable[[Job], Outcome]:
        np.seterr(all="ignore")
        runner = self._make_runner(self._announce)

        def run(job: Job) -> Outcome:
            outcome = runner.run(job)
            self._announce(None)
            return outcome

        return run
