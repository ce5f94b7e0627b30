"""Workers that take frames in any order, and the queue that gives the outcomes back in order."""

import logging
import selectors
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from beamlock.config import Config
from beamlock.service.ring import Store
from beamlock.service.runner import TaskRunner
from beamlock.service.sizing import Sizing
from beamlock.service.tasks import Outcome, Task
from beamlock.service.worker import Job, Worker
from beamlock_drivers.throttle import ThrottledLog

_MOST_STRIKES = 3
_JOBS_PER_WORKER = 2
_LEAST_TIMEOUT_S = 5.0
_TIMEOUT_S_PER_ANTENNA_SAMPLE = 2e-6
_LEAST_PRESSED_TIMEOUT_S = 0.25
_SLOWEST_TO_TIMEOUT = 10
_LONGEST_TICK_S = 0.5


@dataclass(slots=True)
class _Ticket:
    task: Task
    outcome: Outcome | None = None
    strikes: int = 0
    """How many workers have died or hung while they held it."""


@dataclass(slots=True)
class _Seat:
    worker: Worker
    jobs: deque[list[_Ticket]] = field(default_factory=deque)
    silent_s: float = 0.0


class Pool:
    """The caller waits on `selector`, calls each ready key's `data`, then `supervise`."""

    def __init__(
        self,
        config: Config,
        sizing: Sizing,
        runner: TaskRunner,
        store: Store,
        selector: selectors.BaseSelector,
    ) -> None:
        self._batch_frames = sizing.batch_frames
        self._start_worker = partial(Worker, runner, store)
        self._selector = selector
        job_samples = sizing.step_instants * config.array.antennas
        self._timeout_s = (
            config.workers.timeout_s
            or _LEAST_TIMEOUT_S + _TIMEOUT_S_PER_ANTENNA_SAMPLE * job_samples
        )
        self._in_order: deque[_Ticket] = deque()
        self._waiting: deque[_Ticket] = deque()
        self._redo: deque[_Ticket] = deque()
        self._slowest_s = 0.0
        self._supervised_at = time.monotonic()
        self._log = ThrottledLog(logging.getLogger(__name__), interval_s=1.0)
        self.replaced = 0
        self.cpu_s = 0.0
        self.busy_s = 0.0
        self._seats: list[_Seat] = []
        for _ in range(sizing.workers):
            self._add_seat()

    @property
    def oldest_position(self) -> int | None:
        """Where in the ring the oldest frame not yet collected begins."""
        return self._in_order[0].task.position if self._in_order else None

    @property
    def oldest_waiting_position(self) -> int | None:
        return self._waiting[0].task.position if self._waiting else None

    def submit(self, task: Task) -> None:
        ticket = _Ticket(task)
        self._in_order.append(ticket)
        self._waiting.append(ticket)

    def drop_waiting(self, before_position: int) -> None:
        while self._waiting and self._waiting[0].task.position < before_position:
            self._waiting.popleft().outcome = Outcome(dropped=True)

    def dispatch(self, *, retries: bool) -> None:
        idle = [seat for seat in self._seats if not seat.jobs]
        while idle and self._redo:
            # One at a time, so that the frame to blame takes no other down with it.
            self._give(idle.pop(), [self._redo.popleft()], retries)
        while idle and self._waiting:
            share = min(self._batch_frames, -(-len(self._waiting) // len(idle)))
            self._give(idle.pop(), [self._waiting.popleft() for _ in range(share)], retries)
        if self._redo:
            return
        for seat in self._seats:
            if len(seat.jobs) < _JOBS_PER_WORKER and len(self._waiting) >= self._batch_frames:
                batch = [self._waiting.popleft() for _ in range(self._batch_frames)]
                self._give(seat, batch, retries)

    def collect(self) -> Iterator[tuple[Task, Outcome]]:
        while self._in_order and (outcome := self._in_order[0].outcome) is not None:
            yield self._in_order.popleft().task, outcome

    def supervise(self, *, pressed: bool) -> None:
        """Replace hung workers. `pressed` says that waiting much longer would lose samples."""
        now = time.monotonic()
        # If we were suspended or blocked ourselves, the workers are not to blame.
        tick = min(now - self._supervised_at, _LONGEST_TICK_S)
        self._supervised_at = now
        usual_limit_s = max(_LEAST_PRESSED_TIMEOUT_S, _SLOWEST_TO_TIMEOUT * self._slowest_s)
        for seat in [seat for seat in self._seats if seat.jobs]:
            seat.silent_s += tick
            strikes = seat.jobs[0][0].strikes
            limit_s = self._timeout_s * (1 + strikes)
            if pressed and self._slowest_s and not strikes:
                limit_s = min(limit_s, usual_limit_s)
            if seat.silent_s > limit_s:
                self._replace(seat, f"gave no answer for {seat.silent_s:.1f} s")

    def close(self) -> None:
        while self._seats:
            self._seats.pop().worker.end()

    def _add_seat(self) -> None:
        seat = _Seat(self._start_worker())
        self._seats.append(seat)
        self._selector.register(seat.worker.line, selectors.EVENT_READ, partial(self._hear, seat))

    def _give(self, seat: _Seat, tickets: list[_Ticket], retries: bool) -> None:
        seat.jobs.append(tickets)
        seat.worker.send(Job([ticket.task for ticket in tickets], retries))

    def _hear(self, seat: _Seat) -> None:
        replies = seat.worker.receive()
        if replies is None:
            self._replace(seat, None)
            return
        seat.silent_s = 0.0
        for reply in replies:
            for ticket, outcome in zip(seat.jobs.popleft(), reply.outcomes, strict=True):
                ticket.outcome = outcome
            self.cpu_s += reply.cpu_s
            self.busy_s += reply.wall_s
            self._slowest_s = max(reply.wall_s, 0.999 * self._slowest_s)

    def _replace(self, seat: _Seat, reason: str | None) -> None:
        self._selector.unregister(seat.worker.line)
        self._seats.remove(seat)
        ending = seat.worker.end()
        self.replaced += 1
        self._log.warning(f"worker {seat.worker.pid} {reason or ending}; starting another")
        for ticket in seat.jobs[0] if seat.jobs else ():
            ticket.strikes += 1
        for ticket in (ticket for job in seat.jobs for ticket in job):
            if ticket.strikes < _MOST_STRIKES:
                self._redo.append(ticket)
            else:
                ticket.outcome = Outcome(
                    dropped=True, failure=f"it took down {_MOST_STRIKES} workers"
                )
        self._add_seat()
