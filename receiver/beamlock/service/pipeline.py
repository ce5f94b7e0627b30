"""The loop that `run` and `decode` share: source → ring → scheduler → pool → collector."""

import math
import selectors
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Literal

import numpy as np

from beamlock.messaging.messages import State
from beamlock.service.collector import Collector
from beamlock.service.deadline import Deadline
from beamlock.service.engine import Engine
from beamlock.service.intake import STALL_S, Event, InPlaceIntake, Intake, Skipped, ThreadedIntake
from beamlock.service.reload import Reloader
from beamlock.service.reporter import Reporter
from beamlock.service.ring import Ring, Store
from beamlock.service.scheduler import Scheduler, Segment
from beamlock.service.sizing import resized, size_up
from beamlock.service.workers.gate import Announce
from beamlock.service.workers.jobs import Job, Outcome
from beamlock.service.workers.pool import Pool, Ticket
from beamlock.service.workers.runner import JobRunner
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import Chunk, End, IntegerSource, Source

# What a live receiver does as it falls behind, by the share of the ring in use, before the intake
# has to skip samples.
_SKIP_RETRIES_AT = 0.25
_SUSPECT_HANG_AT = 0.4

# How long a small job may wait to grow: little beside a latency of 10 ms, long beside a hand-over.
_GATHER_S = 0.002
# A stream that fills no stretch in this time has its frames taken early, by idle workers.
_SLOW_STREAM_S = 0.005
# A frame that is taken at a pause lacks the samples after it, which may change its estimates. So
# a lossless stream must pause for longer than a busy machine holds up a sender.
_LOSSLESS_PAUSE_S = 0.5
# As often as a display can use.
_SCOPE_PERIOD_S = 0.2


class Pipeline:
    """Runs one source to its end.

    A `threaded` source is one whose reads may wait. With `keep_running`, only `should_stop`
    ends the run.
    """

    def __init__(
        self,
        engine: Engine,
        source: Source,
        reporter: Reporter,
        *,
        threaded: bool,
        keep_running: bool = False,
    ) -> None:
        self._engine, self._source, self._reporter = engine, source, reporter
        self._threaded, self._keep_running = threaded, keep_running
        config, standard = engine.config, engine.stretches.standard
        self._in_place = source.in_place() if isinstance(source, SigmfSource) else None
        self._sizing = size_up(config, standard, live=source.live, in_place=bool(self._in_place))
        self._store: Store = self._in_place or Ring(
            self._sizing.ring_instants, config.array.antennas
        )
        self._scheduler = Scheduler(engine.stretches, config.waveform.sample_rate_hz)
        self._collector = Collector(config, standard, reporter)
        self._dealt: deque[tuple[Segment, Ticket]] = deque()
        self._dealt_at = 0.0
        self._deadline = Deadline(config.workers.deadline_ms) if source.live else None
        self._ready_at = math.inf
        """Since when stretches have been waiting to be dealt out."""
        self._stalled_at = math.inf
        """When the present pause begins to count as one."""
        self._unseen: Literal["slow", "stalled"] | None = None
        """Set while samples wait that no job has had, early or not."""
        self._next_engine: Engine | None = None
        """It takes over once the workers have finished what they hold."""
        self._reading = True
        self._failure: Exception | None = None
        self._scope_due = 0.0
        self._scope: Literal["frame", "anything"] | None = None
        self._loop_busy_s = self._intake_cpu_s = 0.0
        self._load_mark = (time.monotonic(), 0.0, 0.0)
        reporter.totals.workers = self._sizing.workers

    def run(
        self, should_stop: Callable[[], bool] = lambda: False, reloader: Reloader | None = None
    ) -> None:
        with ExitStack() as stack, np.errstate(all="ignore"):
            self._selector = stack.enter_context(selectors.DefaultSelector())
            self._pool = self._start_pool()
            stack.callback(lambda: self._pool.close())
            self._intake = self._start_intake()
            stack.callback(self._intake.close)
            while self._reading or self._dealt or not self._scheduler.is_empty:
                self._turn(should_stop)
                if reloader:
                    self._reload(reloader)
            self._send_status("ended")
        if self._failure:
            raise self._failure

    def _reload(self, reloader: Reloader) -> None:
        engine = self._next_engine = self._next_engine or reloader.poll(self._engine.config)
        if engine is None or self._dealt:
            return
        self._next_engine = None
        try:
            self._sizing = resized(self._sizing, engine.stretches.standard)
        except ValueError as error:
            reloader.refuse(error)
            return
        self._engine, self._intake.sizing = engine, self._sizing
        self._scheduler.change_stretches(engine.stretches)
        self._collector.sequencer.reconfigure(engine.config, engine.stretches.standard)
        self._reporter.reconfigure(engine.config)
        self._pool.renew(self._runner)
        reloader.accept(engine.config)

    def _start_pool(self) -> Pool:
        return Pool(self._runner, self._sizing.workers, self._sizing.timeout_s, self._selector)

    def _runner(self, announce: Announce) -> JobRunner:
        """Runs in a new worker, whose first frames would wait for each page that they touch."""
        if self._threaded and isinstance(self._store, Ring):
            self._store.prepare(0, 0, isinstance(self._source, IntegerSource))
        return self._engine.runner(self._store, announce, self._deadline)

    def _start_intake(self) -> Intake:
        if self._in_place and isinstance(self._source, SigmfSource):
            return InPlaceIntake(self._source, self._in_place, self._sizing)
        if not self._threaded:
            return Intake(self._source, self._store, self._sizing)
        intake = ThreadedIntake(self._source, self._store, self._sizing)
        self._selector.register(intake.bell, selectors.EVENT_READ, intake.answer_bell)
        return intake

    def _turn(self, should_stop: Callable[[], bool]) -> None:
        ready = self._selector.select(self._patience_s())
        awake_at, cpu_at = time.monotonic(), time.thread_time()
        for key, _ in ready:
            key.data()
        self._pool.supervise(pressed=self._intake.backlog > _SUSPECT_HANG_AT)
        if self._reading:
            self._take_events(stopping=should_stop())
        if any(ticket.job.early and ticket.outcome for _, ticket in self._dealt):
            self._publish(awake_at)  # The next job must know which frames that one has taken.
        if not self._next_engine:
            self._dispatch(awake_at)
        self._publish(awake_at)
        if self._deadline:
            is_behind = self._intake.backlog > _SKIP_RETRIES_AT
            waiting_since = min(self._ready_at, self._pool.waiting_since)
            self._deadline.note_backlog(-math.inf if is_behind else waiting_since)
        self._reporter.totals.seconds["publish"] += time.thread_time() - cpu_at
        if self._reading:
            self._intake.pump()
        self._loop_busy_s += time.monotonic() - awake_at

    def _patience_s(self) -> float:
        if self._reading and self._intake.ready:
            return 0.0
        if self._pool.idle and self._scheduler.ready_instants:
            return _GATHER_S
        return _SLOW_STREAM_S if self._unseen and self._threaded else STALL_S

    def _take_events(self, *, stopping: bool) -> None:
        if stopping:
            self._intake.finish()
        events = self._intake.events
        for _ in range(len(events)):
            if self._reading:
                self._take(events.popleft())
        if stopping:
            self._stop_reading()

    def _take(self, event: Event) -> None:
        if event is None:
            wait_s = 0.0 if self._source.live else _LOSSLESS_PAUSE_S - STALL_S
            self._stalled_at = time.monotonic() + wait_s
        elif isinstance(event, Skipped):
            self._reporter.count_chunk(event.chunk, live=True)
            self._reporter.count_overload(event.chunk.count)
            self._scheduler.skip(event.chunk)
        elif isinstance(event, Chunk):
            self._reporter.count_chunk(event, live=self._source.live)
            self._scheduler.add(event)
            self._unseen, self._stalled_at = "slow", math.inf
        elif isinstance(event, End) and self._keep_running:
            self._scheduler.end_stream()
            self._reporter.count_stream_end()
        else:
            self._failure = event if isinstance(event, Exception) else None
            self._stop_reading()

    def _stop_reading(self) -> None:
        self._reading = False
        self._intake.stop()
        self._scheduler.end_stream()
        # The file has shrunk, and touching what it held would be a SIGBUS.
        while self._in_place and self._failure and not self._scheduler.is_empty:
            segment, job = self._scheduler.deal(self._sizing.step_instants)
            self._dealt.append((segment, Ticket(job, Outcome(skipped=job.own_instants))))

    def _dispatch(self, now: float) -> None:
        scheduler, pool, sizing = self._scheduler, self._pool, self._sizing
        while ready := scheduler.ready_instants:
            self._ready_at = min(self._ready_at, now)
            is_due = not scheduler.can_grow or now - self._dealt_at >= _GATHER_S
            if self._is_looking_early and ready < sizing.step_instants:
                return  # or this job would decode the same frames again
            if pool.idle and (is_due or ready >= sizing.least_job_instants):
                share = max(ready // pool.idle, sizing.least_job_instants)
            elif ready >= sizing.step_instants and pool.has_room:
                share = ready
            else:
                return
            self._give(*scheduler.deal(min(share, sizing.step_instants)), now)
        self._ready_at = math.inf
        if time.monotonic() >= self._stalled_at:
            self._unseen, self._stalled_at = "stalled", math.inf
        is_slow = pool.is_done and now - self._dealt_at >= _SLOW_STREAM_S and self._threaded
        if self._unseen and pool.idle and (is_slow or self._unseen == "stalled"):
            if not scheduler.is_empty:
                self._give(*scheduler.deal_early(self._unseen), now)
            self._unseen = None

    @property
    def _is_looking_early(self) -> bool:
        newest = self._dealt[-1][1] if self._dealt else None
        return bool(newest and newest.job.early == "slow" and newest.outcome is None)

    def _give(self, segment: Segment, job: Job, now: float) -> None:
        job.scope, job.probes = self._scope, self._reporter.wants_probe(job.own_instants)
        if job.scope and (reference := self._collector.sequencer.reference):
            job.antenna_errors = reference.errors
        job.ready_at = self._ready_at
        self._pool.give(ticket := Ticket(job))
        self._dealt.append((segment, ticket))
        self._dealt_at = now

    def _publish(self, now: float) -> None:
        reporter, dealt = self._reporter, self._dealt
        is_current = not dealt or dealt[0][1].outcome is not None
        while dealt and (outcome := dealt[0][1].outcome):
            segment, ticket = dealt.popleft()
            self._collector.add(segment, ticket.job, outcome)
            if outcome.scope and self._scope:
                self._scope = None
                reporter.add(outcome.scope)
        reporter.flush()
        if is_current:
            reporter.check_for_packets()
        needed = dealt[0][1].job.position if dealt else self._scheduler.needed_position
        self._intake.release(needed)
        if now >= self._scope_due:
            self._scope_due = now + _SCOPE_PERIOD_S
            # The next frame makes the scope. If none came in a whole period, any samples do.
            subject: Literal["frame", "anything"] = "anything" if self._scope else "frame"
            self._scope = subject if reporter.wants_scope() else None
        if reporter.status_due_in_s <= 0:
            self._send_status("searching" if self._source.connected else "disconnected")

    def _send_status(self, state: State) -> None:
        totals, intake_cpu_s = self._reporter.totals, self._intake.cpu_s
        mark = (time.monotonic(), self._pool.busy_s() / self._sizing.workers, self._loop_busy_s)
        period, *busy = (new - old for new, old in zip(mark, self._load_mark, strict=True))
        self._load_mark = mark
        totals.load = round(min(max(busy) / period, 1.0), 3)
        oldest = (self._dealt[0][0], self._dealt[0][1].job) if self._dealt else None
        totals.lag_s = self._scheduler.lag_s(oldest)
        totals.seconds["read"] += intake_cpu_s - self._intake_cpu_s
        self._intake_cpu_s = intake_cpu_s
        totals.workers_replaced = self._pool.replaced
        self._reporter.count_source(self._source)
        self._reporter.send_status(state)
