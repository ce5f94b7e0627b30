"""Workers that take jobs in any order, and are replaced when they die or hang."""

import logging
import selectors
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from beamlock.sequencer import Undecoded
from beamlock.service.workers.jobs import Job, Outcome
from beamlock.service.workers.process import Worker
from beamlock.service.workers.runner import Announce, JobRunner
from beamlock_drivers.throttle import ThrottledLog

# Two deaths over one frame may be chance, as when memory runs short.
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
    job: Job
    outcome: Outcome | None = None
    strikes: Counter[int | None] | None = None
    """How many workers have died or hung over each frame; under None, while searching."""


@dataclass(slots=True, eq=False)
class _Seat:
    worker: Worker
    tickets: deque[Ticket] = field(default_factory=deque)
    silent_s: float = 0.0
    """Since it last answered or took a step: a slow worker is not a hung one."""
    steps: int = 0


class Pool:
    """The caller waits on `selector`, calls each ready key's `data`, then `supervise`."""

    def __init__(
        self,
        make_runner: MakeRunner,
        workers: int,
        timeout_s: float,
        selector: selectors.BaseSelector,
    ) -> None:
        self._make_runner, self._timeout_s, self._selector = make_runner, timeout_s, selector
        self._redo: deque[Ticket] = deque()
        self._slowest_s = 0.0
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

    def give(self, job: Job) -> Ticket:
        """The ticket's `outcome` is filled in when it comes."""
        ticket = Ticket(job)
        self._hand_over(ticket)
        return ticket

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
            self._hand_over(self._redo.popleft())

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

    def _hand_over(self, ticket: Ticket) -> None:
        seat = (
            self._idle.popleft() if self._idle else min(self._seats, key=lambda s: len(s.tickets))
        )
        seat.tickets.append(ticket)
        seat.worker.send(ticket.job)

    def _hear(self, seat: _Seat) -> None:
        outcome = seat.worker.receive()
        if outcome is None:
            self._replace(seat, None)
            return
        seat.silent_s = 0.0
        seat.tickets.popleft().outcome = outcome
        self._slowest_s = max(outcome.wall_s, _SLOWEST_DECAY * self._slowest_s)
        if not seat.tickets:
            self._idle.append(seat)

    def _replace(self, seat: _Seat, reason: str | None) -> None:
        ending = self._remove(seat)
        self.replaced += 1
        self._log.warning(f"worker {seat.worker.pid} {reason or ending}; starting another")
        if seat.tickets:
            _blame(seat.tickets[0], seat.worker.current_frame)
        self._redo.extend(ticket for ticket in seat.tickets if ticket.outcome is None)
        self._add_seat()


def _blame(ticket: Ticket, frame: int | None) -> None:
    job, failure = ticket.job, f"it took down {_MOST_STRIKES} workers"
    ticket.strikes = ticket.strikes or Counter()
    ticket.strikes[frame] += 1
    if ticket.strikes[frame] < _MOST_STRIKES:
        return
    if frame is not None:
        job.failures[frame] = failure
    elif job.early:
        ticket.outcome = Outcome()
    else:
        lost = Undecoded(sample=max(job.start, job.first_sample), why="failed", failure=failure)
        ticket.outcome = Outcome([lost], skipped=job.own_instants)
