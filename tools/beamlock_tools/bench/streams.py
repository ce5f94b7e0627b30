"""What a live stream costs: the processor time of the daemon's threads."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from msgspec.structs import replace

from beamlock import Packet, Subscriber
from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.zeromq.sender import ZmqSender
from beamlock_tools.bench.figures import Figure, rounded
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.session import LEAST_DELIVERED_LIVE, Session
from beamlock_tools.bench.streaming import MESSAGE_BYTES, await_reading, ci16_sender, daemon_config
from beamlock_tools.bench.workloads import Workload
from beamlock_tools.local_daemon import LocalDaemon

MANY_WORKERS = 16
_MOST_REPEATS = 3
# Before the timed runs, every worker has had a job and the ring has been round.
_WARM_UP_BYTES_PER_WORKER = 16 << 20
_PATIENCE_S = 120.0


@dataclass(frozen=True)
class Cost:
    """Of one run. Times are per antenna-sample."""

    threads_s: dict[tuple[str, int], float]
    wall_s: float
    delivered: int
    sent: int

    @property
    def total_s(self) -> float:
        return sum(self.threads_s.values())

    @property
    def busiest_s(self) -> float:
        return max(self.threads_s.values())

    def by_kind(self) -> dict[str, float]:
        kinds: dict[str, float] = {}
        for (kind, _), seconds in self.threads_s.items():
            kinds[kind] = kinds.get(kind, 0) + seconds
        return kinds


def streams(session: Session) -> Iterator[Figure]:
    """the processor time of all the daemon's threads, fed ci16 over ZeroMQ as fast as it takes
    them, without the sender's; then that of the busiest one with 16 workers, and the rate at which
    it or 16 cores would be full"""
    for workload in session.live_workloads:
        yield from _figures(session, workload)


def _figures(session: Session, workload: Workload) -> Iterator[Figure]:
    name, antennas = workload.name, workload.config.array.antennas
    session.say(f"{name}: streaming")
    loop, floor = session.loop(workload), session.floor(workload.config)
    session.warm_up(loop)
    floors, runs = [floor.seconds_per_sample()], []
    for workers in (None, MANY_WORKERS):
        with Stream(loop, workers) as stream:
            rounds = stream.warm_up(session.effort.stream_s)
            costs = []
            for _ in range(min(session.effort.repeats, _MOST_REPEATS)):
                costs.append(stream.send(rounds))
                floors.append(floor.seconds_per_sample())
        runs.append(costs)
    floor_s = min(floors)
    usual, many = min(runs[0], key=lambda c: c.total_s), min(runs[1], key=lambda c: c.busiest_s)
    session.capacities_hz[name] = 1 / (antennas * min(cost.wall_s for cost in runs[0]))

    def figure(label: str, cost: Cost, seconds: float, note: str) -> Figure:
        details = {kind: seconds / floor_s for kind, seconds in cost.by_kind().items()} | {
            "floor_antenna_samples_per_s": 1 / floor_s,
            "packets_delivered": cost.delivered,
            "packets_sent": cost.sent,
        }
        note += f"; {cost.delivered} of {cost.sent} packets"
        made = Figure(name, label, seconds / floor_s, "x floor", note, details=details)
        is_sound = cost.delivered >= LEAST_DELIVERED_LIVE * cost.sent
        return made.against(workload.targets.get(label), sound=is_sound)

    workers_s = usual.by_kind()["a worker"]
    one_core = f"{rounded(1e-6 / (antennas * usual.total_s))} MS/s a core"
    yield figure(
        "live", usual, usual.total_s, f"{one_core}; workers {rounded(workers_s / floor_s)}"
    )
    (kind, _), _ = max(many.threads_s.items(), key=lambda item: item[1])
    yield figure("busiest thread", many, many.busiest_s, kind)
    limit_s = max(many.busiest_s, many.total_s / MANY_WORKERS)
    yield Figure(name, f"{MANY_WORKERS} cores", 1e-6 / (antennas * limit_s), "MS/s", "an estimate")


class Stream(ExitStack):
    """A daemon that is sent one stream after another."""

    def __init__(self, loop: Loop, workers: int | None, message_bytes: int = MESSAGE_BYTES) -> None:
        super().__init__()
        self._loop, self._step = loop, max(message_bytes // loop.ci16[0].nbytes, 1)
        with ExitStack() as stack:
            self._sender: ZmqSender = ci16_sender(loop, "push")
            stack.callback(self._sender.close, wait=False)
            source = ZmqSettings(self._sender.endpoint, keep_running=True)
            config = daemon_config(loop.config, source, None)
            config = replace(config, workers=replace(config.workers, count=workers))
            self.daemon = stack.enter_context(LocalDaemon(config))
            self._subscriber = stack.enter_context(Subscriber(self.daemon.endpoint, ["data/"]))
            await_reading(self.daemon, self._subscriber)
            self.push(stack.pop_all())

    def warm_up(self, run_s: float) -> int:
        """Returns how many rounds of the loop cost about `run_s`."""
        warm_bytes = _WARM_UP_BYTES_PER_WORKER * len(self.daemon.workers())
        cost = self.send(math.ceil(warm_bytes / self._loop.ci16.nbytes))
        return math.ceil(run_s / (cost.total_s * self._loop.samples.size))

    def send(self, rounds: int) -> Cost:
        loop, sender = self._loop, self._sender
        last_frame = (sender.next_sample // len(loop.samples) + rounds) * loop.frames - 1
        stop = threading.Event()
        thread = threading.Thread(target=self._send, args=(rounds, stop))
        before, started = self.daemon.thread_seconds(), time.monotonic()
        thread.start()
        try:
            packets, ended = self._listen(last_frame, thread)
        finally:
            stop.set()
            thread.join()
        samples, after = rounds * loop.samples.size, self.daemon.thread_seconds()
        threads_s = {key: (after[key] - before.get(key, 0)) / samples for key in after}
        sent = rounds * loop.frames * loop.senders
        return Cost(threads_s, (ended - started) / samples, loop.delivered(packets), sent)

    def _send(self, rounds: int, stop: threading.Event) -> None:
        def has_room() -> bool:
            """So that no send can block for ever on a daemon that has died."""
            while not (stop.is_set() or self._sender.wait_for_receiver(0.2)):
                pass
            return not stop.is_set()

        raw = self._loop.ci16
        for first in rounds * list(range(0, len(raw), self._step)):
            if has_room():
                self._sender.send_encoded(raw[first : first + self._step].reshape(-1))
        if has_room():
            self._sender.end()

    def _listen(self, last_frame: int, sending: threading.Thread) -> tuple[list[Packet], float]:
        """The packets, and when the last came. If the last frame is lost, the status tells."""
        subscriber, packets = self._subscriber, []
        heard_at, last_packets, quiet_from = time.monotonic(), 0, math.inf
        while last_packets < self._loop.senders:
            if isinstance(packet := subscriber.receive(0.1), Packet):
                packets.append(packet)
                last_packets += self._loop.frame_of(packet.sample) == last_frame
                heard_at, quiet_from = time.monotonic(), math.inf
                continue
            self.daemon.check()
            assert subscriber.status is not None
            if not sending.is_alive() and subscriber.status.samples == self._sender.next_sample:
                quiet_from = min(quiet_from, subscriber.status.seq)
                if subscriber.status.seq > quiet_from:
                    break
            if time.monotonic() - heard_at > _PATIENCE_S:
                raise RuntimeError(f"the daemon gave no packet for {_PATIENCE_S:.0f} s")
        return packets, heard_at
