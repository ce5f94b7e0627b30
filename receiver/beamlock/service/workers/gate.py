"""What a standard may do in one stretch, and whom to blame if that goes wrong."""

import time
from collections.abc import Callable

from beamlock.receiver import EarlyGate
from beamlock.results import Frame
from beamlock.sequencer import Undecoded
from beamlock.service.workers.jobs import Failures, Job, Outcome, Task
from beamlock.standards.standard import FrameSpan

Announce = Callable[[Task | None], None]


class Gate:
    """Answers the questions in `Options` for one call of a standard, and so knows its `task`."""

    def __init__(
        self,
        job: Job,
        stretch: range,
        failures: Failures,
        early: EarlyGate | None,
        has_time: Callable[[], bool],
        announce: Announce,
    ) -> None:
        self._job, self._stretch, self._failures = job, stretch, failures
        self._early, self._has_time, self._announce = early, has_time, announce
        self._opened_at = time.thread_time()
        self._found_at: float | None = None
        self.retries_skipped = 0
        self.undecoded: list[Frame] = []
        self.barred: Failures = {}
        """The remedies that it has refused because they fail."""
        self._search = self._subject = Task("search", stretch.start)
        self._begin(self._search)

    def admit(self, span: FrameSpan) -> bool:
        self._found_at = self._found_at or time.thread_time()
        self._subject = self._search
        self._begin(self._search)
        if span.sample in self._job.taken or (self._early and not self._early(span)):
            return False
        if span.stop > self._job.end:
            self.undecoded.append(Undecoded(sample=span.sample, why="cut"))
        return self.working_on(span.sample, is_ours=True)

    def working_on(self, sample: int, is_ours: bool = False) -> bool:
        frame = Task("frame", sample)
        failure = self._failures.get(frame)
        if failure and (is_ours or sample in self._stretch):
            self.undecoded.append(Undecoded(sample=sample, why="failed", failure=failure))
        self._subject = self._search if failure else frame
        self._begin(self.task if self.task.kind == "remedy" else self._subject)
        return not failure

    def may_retry(self) -> bool:
        remedy = Task("remedy", self._subject.sample)
        if remedy in self._failures:
            self.barred[remedy] = self._failures[remedy]
        elif self._has_time():
            self._begin(remedy)
            return True
        else:
            self.retries_skipped += 1
        self._begin(self._subject)
        return False

    def count_time(self, outcome: Outcome) -> None:
        now = time.thread_time()
        outcome.find_s += (self._found_at or now) - self._opened_at
        outcome.decode_s += now - (self._found_at or now)

    def _begin(self, task: Task) -> None:
        self.task = task
        self._announce(task)
