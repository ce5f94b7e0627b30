"""Workers that take jobs in any order, and are replaced when they die or hang."""

import logging
import math
import selectors
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from beamlock.service.workers.gate import Announce
from beamlock.service.workers.jobs import Job, Outcome, Task, with_failure
from beamlock.service.workers.process import Worker
from beamlock.service.workers.runner import JobRunner
from beamlock_drivers.throttle import ThrottledLog

# Two deaths over one task may be chance, as when memory runs short.
_MOST_STRIKES = 3
# One to work on, and one so that the worker never waits for the scheduler.
_JOBS_PER_WORKER = 2
# When samples are at stake, a job is hung once it takes this many times the slowest lately,
_SLOWEST_TO_TIMEOUT = 10
# but no sooner than a busy machine may leave a healthy process waiting.
_LEAST_PRESSED_TIMEOUT_S = 0.25
# The slowest job is forgotten over about a thousand others.
_SLOWEST_DECAY = 0.999
# A longer time between two looks means that we were suspended or blocked ourselves.
_LONGEST_TICK_S = 0.5

MakeRunner = Callable[[Announce], JobRunner]


@dataclass(slots=True)
class Ticket:
    """A job that has been dealt out, and its outcome once that has come."""

    job: Job
    outcome: Outcome | None = None
    strikes: Counter[Task | None] | None = None
    """How many workers have died or hung over each task; under None, between tasks."""


@dataclass(slots=True, eq=False)
class _Seat:
    """A worker and its jobs, of which it works on the first."""

    worker: Worker
    tickets: deque[Ticket] = field(default_factory=deque)
    silent_s: float = 0.0
    """Since it last answered or took a step: a slow worker is not a hung one."""
    steps: int = 0
    uncounted_from: float = 0.0
    """Since when its work is missing from the pool's busy time."""


class Pool:
    """The worker processes.

    The caller waits on `selector`, calls each ready key's `data`, then `supervise`.
    """

    def __init__(
        self,
        make_runner: MakeRunner,
        workers: int,
        timeout_s: float,
        selector: selectors.BaseSelector,
    ) -> None:
        self._make_runner, self._timeout_s, self._selector = make_runner, timeout_s, selector
        self._redo: deque[Ticket] = deque()
        self._slowest_s = self._busy_s = 0.0
        self._supervised_at = time.monotonic()
        self._log = ThrottledLog(logging.getLogger(__name__), interval_s=1.0)
        self.replaced = 0
        self._seats: list[_Seat] = []
        self._idle: deque[_Seat] = deque()
        """They take turns, so that a thread that is always busy is one that is short of time."""
        for _ in range(workers):
            self._add_seat()

    @property
    def idle(self) -> int:
        return len(self._idle)

    @property
    def is_done(self) -> bool:
        return len(self._idle) == len(self._seats) and not self._redo

    @property
    def has_room(self) -> bool:
        """Whether a job can be given, if only to wait behind another."""
        return not self._redo and any(len(seat.tickets) < _JOBS_PER_WORKER for seat in self._seats)

    @property
    def waiting_since(self) -> float:
        """When the oldest job that no worker has begun became ready; infinity if there is none."""
        queued = [seat.tickets[1] for seat in self._seats if len(seat.tickets) > 1]
        return min((ticket.job.ready_at for ticket in (*queued, *self._redo)), default=math.inf)

    def busy_s(self) -> float:
        """The time that all workers have spent on jobs, those under way included."""
        for seat in self._seats:
            self._count_work(seat)
        return self._busy_s

    def give(self, ticket: Ticket) -> None:
        """The ticket's `outcome` is filled in when it comes."""
        if self._idle:
            seat = self._idle.popleft()
            seat.uncounted_from = time.monotonic()
        else:
            seat = min(self._seats, key=lambda seat: len(seat.tickets))
        seat.tickets.append(ticket)
        seat.worker.send(ticket.job)

    def supervise(self, *, pressed: bool) -> None:
        """Replace hung workers. `pressed` says that waiting much longer would lose samples."""
        now = time.monotonic()
        tick = min(now - self._supervised_at, _LONGEST_TICK_S)
        self._supervised_at = now
        limit_s = self._timeout_s
        if pressed and self._slowest_s:
            usual_s = max(_LEAST_PRESSED_TIMEOUT_S, _SLOWEST_TO_TIMEOUT * self._slowest_s)
            limit_s = min(limit_s, usual_s)
        for seat in [seat for seat in self._seats if seat.tickets]:
            if (steps := seat.worker.steps) != seat.steps:
                seat.steps, seat.silent_s = steps, 0.0
            seat.silent_s += tick
            strikes = seat.tickets[0].strikes
            if seat.silent_s > (self._timeout_s * (1 + strikes.total()) if strikes else limit_s):
                self._replace(seat, f"gave no answer for {seat.silent_s:.1f} s")
        while self._redo and self._idle:
            self.give(self._redo.popleft())

    def renew(self, make_runner: MakeRunner) -> None:
        """Start other workers in place of these, which must be done."""
        workers, self._make_runner, self._slowest_s = len(self._seats), make_runner, 0.0
        self.close()
        for _ in range(workers):
            self._add_seat()

    def close(self) -> None:
        while self._seats:
            self._remove(self._seats[-1])

    def _add_seat(self) -> None:
        seat = _Seat(Worker(self._make_runner))
        self._seats.append(seat)
        self._idle.append(seat)
        self._selector.register(seat.worker.line, selectors.EVENT_READ, partial(self._hear, seat))

    def _remove(self, seat: _Seat) -> str:
        self._selector.unregister(seat.worker.line)
        self._seats.remove(seat)
        if not seat.tickets:
            self._idle.remove(seat)
        return seat.worker.end()

    def _count_work(self, seat: _Seat, at_most_s: float = math.inf) -> None:
        if seat.tickets:
            now = time.monotonic()
            self._busy_s += min(now - seat.uncounted_from, at_most_s)
            seat.uncounted_from = now

    def _hear(self, seat: _Seat) -> None:
        outcome = seat.worker.receive()
        if outcome is None:
            self._replace(seat, None)
            return
        seat.silent_s = 0.0
        self._count_work(seat, outcome.wall_s)
        seat.tickets.popleft().outcome = outcome
        self._slowest_s = max(outcome.wall_s, _SLOWEST_DECAY * self._slowest_s)
        if not seat.tickets:
            self._idle.append(seat)

    def _replace(self, seat: _Seat, reason: str | None) -> None:
        self._count_work(seat)
        ending = self._remove(seat)
        self.replaced += 1
        self._log.warning(f"worker {seat.worker.pid} {reason or ending}; starting another")
        if seat.tickets:
            _blame(seat.tickets[0], seat.worker.task)
        self._redo.extend(ticket for ticket in seat.tickets if ticket.outcome is None)
        self._add_seat()


def _blame(ticket: Ticket, task: Task | None) -> None:
    """Nothing is left out until chance is ruled out, so a recording's results stay the same."""
    job, what = ticket.job, f"it took down {_MOST_STRIKES} workers"
    job.is_resent, job.scope, job.probes = True, None, False
    ticket.strikes = ticket.strikes or Counter()
    ticket.strikes[task] += 1
    if ticket.strikes[task] < _MOST_STRIKES:
        return
    if task is not None:
        job.failures = with_failure(job.failures, task, what)
    elif job.early:
        ticket.outcome = Outcome()
    else:
        failures = {Task("search", job.start): what}
        ticket.outcome = Outcome(skipped=job.own_instants, failures=failures)
