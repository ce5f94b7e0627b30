"""When a live daemon has time for further attempts at frames that failed."""

import math
import mmap
import time

# First attempts may wait this share of the deadline for others' further attempts.
_WAITING_SHARE = 0.5


class Deadline:
    """The limit on further attempts. Make it before the workers fork, which share its memory."""

    def __init__(self, deadline_ms: float) -> None:
        self._deadline_s = deadline_ms / 1e3
        self._waiting_since = memoryview(mmap.mmap(-1, 8)).cast("d")
        self.note_backlog(math.inf)

    def note_backlog(self, waiting_since: float) -> None:
        """When the oldest stretch that no worker has begun became ready; infinity if none has."""
        self._waiting_since[0] = waiting_since

    def allows(self, ready_at: float, taken_at: float) -> bool:
        """Whether a worker may begin another attempt now, in a job that has those times.

        The job's own wait counts too. Else each job would leave a longer one behind it.
        """
        now, waiting_since = time.monotonic(), self._waiting_since[0]
        spent_s = now - taken_at + max(taken_at - ready_at, 0) / _WAITING_SHARE
        return max(spent_s, (now - waiting_since) / _WAITING_SHARE) < self._deadline_s
