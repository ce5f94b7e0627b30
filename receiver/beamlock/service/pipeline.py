"""The loop that `run` and `decode` share: source → ring → tracker → pool → reporter."""

import selectors
import time
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from beamlock.messaging.messages import State
from beamlock.service import scope
from beamlock.service.engine import Engine
from beamlock.service.intake import STALL_S, InPlaceIntake, Intake, ThreadedIntake
from beamlock.service.pool import Pool
from beamlock.service.reporter import Reporter
from beamlock.service.ring import Ring, Store
from beamlock.service.sizing import size_up
from beamlock.service.stream_tracker import StreamTracker, held_instants
from beamlock.service.tasks import Task
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import Chunk, End, Source

# What a live receiver gives up as it falls behind, by the share of the ring in use.
_SKIP_RETRIES_AT = 0.25
_SUSPECT_HANG_AT = 0.4
_DROP_FRAMES_AT = 0.6
_SKIP_SAMPLES_AT = 0.8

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
        held = held_instants(engine.finder, engine.margin)
        self._in_place = source.in_place() if isinstance(source, SigmfSource) else None
        self._sizing = size_up(
            engine.config, held_instants=held, live=source.live, in_place=bool(self._in_place)
        )
        antennas = engine.config.array.antennas
        self._store: Store = self._in_place or Ring(self._sizing.ring_instants, antennas)
        self._tracker = StreamTracker(engine.config, engine.finder, engine.margin, self._store)
        self._reading = True
        self._failure: Exception | None = None
        self._scope_due = 0.0
        self._scope_wanted = False
        self._scope_position = 0
        self._loop_busy_s = 0.0
        self._load_mark = (time.monotonic(), 0.0, 0.0)
        reporter.totals.workers = self._sizing.workers

    def run(self, should_stop: Callable[[], bool] = lambda: False) -> None:
        with ExitStack() as stack, np.errstate(all="ignore"):
            selector = stack.enter_context(selectors.PollSelector())
            engine, sizing = self._engine, self._sizing
            self._pool = Pool(engine.config, sizing, engine.runner, self._store, selector)
            stack.callback(self._pool.close)
            self._intake = self._start_intake(selector)
            stack.callback(self._intake.close)
            while self._reading or self._pool.oldest_position is not None:
                self._turn(selector, should_stop)
            self._send_status("ended")
        if self._failure:
            raise self._failure

    def _start_intake(self, selector: selectors.BaseSelector) -> Intake:
        if self._in_place and isinstance(self._source, SigmfSource):
            return InPlaceIntake(self._source, self._in_place, self._sizing)
        if not self._threaded:
            return Intake(self._source, self._store, self._sizing)
        intake = ThreadedIntake(self._source, self._store, self._sizing)
        selector.register(intake.bell, selectors.EVENT_READ, intake.answer_bell)
        return intake

    def _turn(self, selector: selectors.BaseSelector, should_stop: Callable[[], bool]) -> None:
        intake, pool, seconds = self._intake, self._pool, self._reporter.totals.seconds
        ready = selector.select(0 if self._reading and intake.ready else STALL_S)
        awake_at, cpu_at = time.monotonic(), time.thread_time()
        for key, _ in ready:
            key.data()
        pool.supervise(pressed=self._share_behind(pool.oldest_position) > _SUSPECT_HANG_AT)
        self._dispatch()
        self._publish()
        seconds["publish"] += time.thread_time() - cpu_at
        if self._reading:
            if should_stop():
                intake.stop()
                self._search(everything=True)
                self._stop_reading()
            else:
                intake.pump()
                self._search()
            self._dispatch()
            self._release()
        self._loop_busy_s += time.monotonic() - awake_at

    def _share_behind(self, position: int | None) -> float:
        """A live reader's lead over `position`, as a share of the most that the ring allows."""
        if position is None or not self._source.live:
            return 0.0
        behind = self._intake.written - position - self._sizing.held_instants
        return behind / self._sizing.lead_instants

    def _dispatch(self) -> None:
        pool, sizing = self._pool, self._sizing
        behind = self._share_behind(pool.oldest_waiting_position)
        if behind > _DROP_FRAMES_AT and self._reading:
            allowed = sizing.held_instants + int(_DROP_FRAMES_AT * sizing.lead_instants)
            pool.drop_waiting(self._intake.written - allowed)
        pool.dispatch(retries=behind < _SKIP_RETRIES_AT or not self._reading)

    def _release(self) -> None:
        needed, oldest = self._tracker.needed_position, self._pool.oldest_position
        self._store.release(needed)
        self._intake.release(needed if oldest is None else min(needed, oldest))

    def _search(self, *, everything: bool = False) -> None:
        """Take in events, a step's worth at a time so that results do not wait for long."""
        events, tracker = self._intake.events, self._tracker
        if not events:
            return
        cpu_at = time.thread_time()
        skipping = self._share_behind(tracker.needed_position) > _SKIP_SAMPLES_AT
        enough = tracker.position + self._sizing.step_instants
        for _ in range(len(events)):
            self._take(events.popleft(), skipping)
            if not self._reading or (tracker.position >= enough and not (skipping or everything)):
                break
        if self._reading:
            self._submit(tracker.search())
        self._reporter.totals.seconds["find"] += time.thread_time() - cpu_at

    def _take(self, event: Chunk | End | Exception | None, skipping: bool) -> None:
        tracker = self._tracker
        if event is None:
            self._submit(tracker.search(pause=True))
        elif isinstance(event, Chunk):
            self._reporter.count_chunk(event, live=self._source.live)
            if skipping or not tracker.continues(event):
                self._submit(tracker.end_run())
            if skipping:
                tracker.skip(event.count)
                self._reporter.count_skipped(event.count)
            else:
                tracker.add(event)
        elif isinstance(event, End) and self._keep_running:
            self._submit(tracker.end_run())
            self._reporter.count_stream_end()
        else:
            self._failure = event if isinstance(event, Exception) else None
            self._stop_reading()

    def _stop_reading(self) -> None:
        self._reading = False
        self._intake.stop()
        if self._in_place and self._failure:
            # The file has shrunk, and touching what it held would be a SIGBUS.
            self._pool.drop_waiting(self._tracker.position)
        else:
            self._submit(self._tracker.end_run())

    def _submit(self, tasks: list[Task]) -> None:
        for task in tasks:
            task.scope, self._scope_wanted = self._scope_wanted, False
            self._pool.submit(task)

    def _publish(self) -> None:
        reporter = self._reporter
        for task, outcome in self._pool.collect():
            reporter.add_frame(task.start, outcome)
        if self._reading and time.monotonic() >= self._scope_due:
            self._scope_due = time.monotonic() + _SCOPE_PERIOD_S
            self._plan_scope()
        reporter.flush()
        self._release()
        if reporter.status_due_in_s <= 0:
            self._send_status("searching" if self._source.connected else "disconnected")

    def _plan_scope(self) -> None:
        """The next frame makes the scope. If none came in a whole period, the ring does."""
        no_frame_came = self._scope_wanted
        self._scope_wanted = self._reporter.wants_scope()
        end = self._tracker.position
        count = min(end - self._tracker.needed_position, scope.INSTANTS)
        if no_frame_came and self._scope_wanted and count and end > self._scope_position:
            samples = self._store.view(end - count, count)
            self._reporter.add(self._engine.runner.scope_maker.measure(samples))
        self._scope_position = end

    def _send_status(self, state: State) -> None:
        totals, pool = self._reporter.totals, self._pool
        mark = (time.monotonic(), pool.busy_s / self._sizing.workers, self._loop_busy_s)
        period, *busy = (new - old for new, old in zip(mark, self._load_mark, strict=True))
        self._load_mark = mark
        totals.load = round(min(max(busy) / period, 1.0), 3)
        totals.seconds.update(read=self._intake.cpu_s, decode=pool.cpu_s)
        totals.frames_cut = self._tracker.frames_cut
        totals.workers_replaced = pool.replaced
        self._reporter.count_source(self._source)
        self._reporter.send_status(state)
