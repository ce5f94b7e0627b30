"""The loop that `run` and `decode` share: source → ring → scheduler → pool → collector."""

import selectors
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Literal

import numpy as np

from beamlock.messaging.messages import State
from beamlock.service.collector import Collector
from beamlock.service.engine import Engine
from beamlock.service.intake import STALL_S, InPlaceIntake, Intake, ThreadedIntake
from beamlock.service.reload import Reloader
from beamlock.service.reporter import Reporter
from beamlock.service.ring import Ring, Store
from beamlock.service.scheduler import Run, Scheduler
from beamlock.service.sizing import resized, size_up
from beamlock.service.workers.jobs import Job, Outcome
from beamlock.service.workers.pool import Pool, Ticket
from beamlock.service.workers.runner import Announce, JobRunner
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import Chunk, End, IntegerSource, Source

# What a live receiver gives up as it falls behind, by the share of the ring in use: the cheapest
# loss first, and the last early enough that the reader never has to wait.
_SKIP_RETRIES_AT = 0.25
_SUSPECT_HANG_AT = 0.4
_DROP_FRAMES_AT = 0.6
_SKIP_SAMPLES_AT = 0.8

# How long a small job may wait to grow: little beside a latency of 10 ms, long beside a hand-over.
_GATHER_S = 0.002
# A stream that fills no stretch in this time has its frames taken early, by idle workers.
_SLOW_STREAM_S = 0.005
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
        self._dealt: deque[tuple[Run, Ticket]] = deque()
        self._dealt_at = 0.0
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
        self._engine = engine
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
        return self._engine.runner(self._store, announce)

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
        oldest = self._dealt[0][1].job.position if self._dealt else self._intake.written
        self._pool.supervise(pressed=self._share_behind(oldest) > _SUSPECT_HANG_AT)
        if self._reading:
            self._take_events(stopping=should_stop())
        if not self._next_engine:
            self._dispatch(awake_at)
        self._publish(awake_at)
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

    def _share_behind(self, position: int) -> float:
        """A live reader's lead over `position`, as a share of the most that the ring allows."""
        if not (self._source.live and self._reading):
            return 0.0
        behind = self._intake.written - position - self._sizing.held_instants
        return behind / self._sizing.lead_instants

    def _take_events(self, *, stopping: bool) -> None:
        if stopping:
            self._intake.finish()
        events = self._intake.events
        for _ in range(len(events)):
            if self._reading:
                self._take(events.popleft())
        if stopping:
            self._stop_reading()

    def _take(self, event: Chunk | End | Exception | None) -> None:
        if event is None:
            self._unseen = "stalled"
        elif isinstance(event, Chunk):
            self._reporter.count_chunk(event, live=self._source.live)
            self._scheduler.add(event)
            self._unseen = "slow"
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
            self._skip()

    def _dispatch(self, now: float) -> None:
        scheduler, pool, sizing = self._scheduler, self._pool, self._sizing
        if self._share_behind(scheduler.needed_position) > _SKIP_SAMPLES_AT:
            while scheduler.ready_instants and (
                self._share_behind(scheduler.needed_position) > _SKIP_RETRIES_AT
            ):
                self._skip()
        while ready := scheduler.ready_instants:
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
        is_slow = pool.is_done and now - self._dealt_at >= _SLOW_STREAM_S and self._threaded
        if self._unseen and pool.idle and (is_slow or self._unseen == "stalled"):
            if not scheduler.is_empty:
                self._give(*scheduler.deal_early(self._unseen), now)
            self._unseen = None

    @property
    def _is_looking_early(self) -> bool:
        newest = self._dealt[-1][1] if self._dealt else None
        return bool(newest and newest.job.early == "slow" and newest.outcome is None)

    def _give(self, run: Run, job: Job, now: float) -> None:
        behind = self._share_behind(job.position)
        job.retries, job.decodes = behind < _SKIP_RETRIES_AT, behind < _DROP_FRAMES_AT
        job.scope, job.probes = self._scope, self._reporter.wants_probe(job.own_instants)
        if job.scope and (reference := self._collector.sequencer.reference):
            job.antenna_errors = reference.errors
        self._dealt.append((run, self._pool.give(job)))
        self._dealt_at = now

    def _skip(self) -> None:
        run, job = self._scheduler.deal(self._sizing.step_instants)
        self._dealt.append((run, Ticket(job, Outcome(skipped=job.own_instants))))

    def _publish(self, now: float) -> None:
        reporter, dealt = self._reporter, self._dealt
        is_current = not dealt or dealt[0][1].outcome is not None
        while dealt and (outcome := dealt[0][1].outcome):
            run, ticket = dealt.popleft()
            self._collector.add(run, ticket.job, outcome)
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
        mark = (time.monotonic(), self._collector.busy_s / self._sizing.workers, self._loop_busy_s)
        period, *busy = (new - old for new, old in zip(mark, self._load_mark, strict=True))
        self._load_mark = mark
        totals.load = round(min(max(busy) / period, 1.0), 3)
        totals.seconds["read"] += intake_cpu_s - self._intake_cpu_s
        self._intake_cpu_s = intake_cpu_s
        totals.workers_replaced = self._pool.replaced
        self._reporter.count_source(self._source)
        self._reporter.send_status(state)
