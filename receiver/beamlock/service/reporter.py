"""Where frames become numbered messages and counters, and go to every sink."""

import copy
import time
from collections.abc import Sequence

from beamlock.config import Config
from beamlock.messaging.from_frames import to_results
from beamlock.messaging.messages import Message, State, Status
from beamlock.messaging.sink import Sink
from beamlock.results import Frame
from beamlock.sequencer import Undecoded
from beamlock.service.activity import NoPacketsHint
from beamlock.service.alerts import Alerts
from beamlock.service.workers.jobs import Task
from beamlock_drivers.source import Chunk, Source

STATUS_PERIOD_S = 1.0


class Reporter:
    """Makes the messages, and keeps the counters in `totals`, of which each status is a copy."""

    def __init__(self, config: Config, sinks: Sequence[Sink]) -> None:
        self._config, self._sinks = config, sinks
        self._alerts = Alerts(config)
        self._hint = NoPacketsHint(config.array.antennas)
        self._queued: list[Message] = []
        self._next_sample: int | None = None
        self._started = time.monotonic()
        self._status_due = self._started
        self._frames_at_status = 0
        self.totals = Status(
            state="disconnected",
            seconds=dict.fromkeys(("read", "find", "decode", "publish"), 0.0),
            users=tuple(user.id for user in config.users),
            sample_rate_hz=config.waveform.sample_rate_hz,
            calibrated=bool(config.array.calibration) and config.array.reference_user is None,
        )

    @property
    def status_due_in_s(self) -> float:
        return self._status_due - time.monotonic()

    def wants_scope(self) -> bool:
        return any(sink.wants_scope() for sink in self._sinks)

    def wants_probe(self, instants: int) -> bool:
        """Whether a job of so many should also look for a signal of any kind."""
        return self._hint.wants_probe(instants, time.monotonic() - self._started)

    def count_signal(self) -> None:
        self._hint.note_signal(time.monotonic() - self._started)

    def check_for_packets(self) -> None:
        """Not while results are awaited, which may bring the first."""
        self._hint.check(time.monotonic() - self._started, has_ended=False)

    def reconfigure(self, config: Config) -> None:
        self._config, self._alerts = config, Alerts(config)
        self._hint = NoPacketsHint(config.array.antennas)

    def count_chunk(self, chunk: Chunk, *, live: bool = False) -> None:
        totals, expected = self.totals, self._next_sample
        if expected is not None and (chunk.fresh or chunk.first_sample < expected):
            totals.restarts += 1
        elif expected is not None and chunk.first_sample > expected:
            totals.gaps += 1
            totals.samples_lost += chunk.first_sample - expected
            self._alerts.lost(chunk.first_sample - expected, expected, totals, live=live)
        totals.samples += chunk.count
        self._next_sample = chunk.first_sample + chunk.count

    def count_stream_end(self) -> None:
        self._next_sample = None

    def count_overload(self, skipped_instants: int) -> None:
        self.totals.samples_skipped += skipped_instants
        self._alerts.overloaded(self.totals)

    def count_retries_skipped(self, attempts: int) -> None:
        self.totals.retries_skipped += attempts
        self._alerts.hurried(self.totals)

    def count_failure(self, task: Task, what: str) -> None:
        self.totals.searches_failed += task.kind == "search"
        self.totals.remedies_failed += task.kind == "remedy"
        self._alerts.failed(task, what)

    def count_source(self, source: Source) -> None:
        totals = self.totals
        totals.bad_messages, totals.overflows = source.bad_messages, source.overflows
        totals.timeouts, totals.reopens = source.timeouts, source.reopens

    def add_frame(self, frame: Frame, time_ns: int | None = None) -> None:
        """`time_ns` is the hardware time of its `sample`."""
        totals = self.totals
        if isinstance(frame, Undecoded):
            totals.frames_cut += frame.why == "cut"
            totals.frames += frame.why != "cut"
            totals.frames_dropped += frame.why != "cut"
            totals.frames_failed += frame.why == "failed"
            if frame.why == "failed":
                self._alerts.failed(Task("frame", frame.sample), frame.failure)
            return
        for name, (tried, won) in frame.remedies.items():
            counts = totals.remedies.setdefault(name, {"tried": 0, "won": 0})
            counts["tried"] += tried
            counts["won"] += won
        if frame.ignored:
            totals.frames_ignored[frame.ignored] = totals.frames_ignored.get(frame.ignored, 0) + 1
            return
        if not frame.users:
            totals.frames_empty += 1
            return
        for result in to_results(frame, totals.frames, time_ns, self._config):
            self.add(result)
        totals.frames += 1
        for user in frame.users:
            totals.packets += len(user.packets)
            totals.crc_failures += max(user.packets_failed, int(not user.crc_ok))
        if any(user.crc_ok for user in frame.users):
            self._hint.note_packet()
        else:
            self.count_signal()
        totals.frames_clipped += bool(frame.clipped > 0)
        self._alerts.frame(frame, totals)

    def add(self, message: Message) -> None:
        sent, topic = self.totals.sent, message.topic
        message.seq = sent.get(topic, 0)
        sent[topic] = message.seq + 1
        self._queued.append(message)

    def flush(self) -> None:
        if self._queued:
            messages, self._queued = self._queued, []
            for sink in self._sinks:
                sink.send(messages)

    def send_status(self, state: State) -> None:
        """`searching` turns into `receiving` if a frame has come since the last status."""
        self.flush()
        totals, now = self.totals, time.monotonic()
        heard = totals.frames > self._frames_at_status
        totals.state = "receiving" if state == "searching" and heard else state
        totals.uptime_s = round(now - self._started, 4)
        if state == "ended":
            self._hint.check(totals.uptime_s, has_ended=True)
        self._frames_at_status = totals.frames
        self._status_due += STATUS_PERIOD_S
        if self._status_due < now:
            self._status_due = now + STATUS_PERIOD_S
        for sink in self._sinks:
            sink.before_status(totals)
        status = copy.deepcopy(totals)
        self.add(status)
        status.sent = dict(totals.sent)
        self.flush()
