"""Simulator → ZeroMQ → daemon → subscriber, with what was found set beside what was sent."""

import logging
import math
import signal
import time
from collections import defaultdict, deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from dataclasses import replace as replace_fields

from msgspec.structs import replace
from rich import box
from rich.console import Console
from rich.table import Table

from beamlock import Packet, Subscriber, Telemetry
from beamlock.config.schema import Publish
from beamlock.standards import named
from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.zeromq.sender import ZmqSender
from beamlock_tools.local_daemon import ANY_PORT, LocalDaemon
from beamlock_tools.simulator import (
    FrameTruth,
    OneRing,
    Scene,
    Simulation,
    UserTruth,
    bench_top_config,
    paper_config,
    senders_for,
)
from beamlock_tools.simulator.presets import example_config, untimed_senders
from beamlock_tools.terminal import progress

log = logging.getLogger(__name__)

_MOVING_RATE_HZ = 200_000
_SWING_S = 30


def paper_scene(frames: int | None, snr_db: float, seed: int) -> Scene:
    config = paper_config()
    senders = senders_for(config, snr_db=snr_db)
    return Scene(config, senders, frames=frames, gap_samples=(0, 300), seed=seed)


def moving_scene(frames: int | None, snr_db: float, seed: int) -> Scene:
    config = bench_top_config(antennas=32, waveform={"sample_rate_hz": _MOVING_RATE_HZ})
    paths_deg = [(25.0, 70.0), (55.0, 100.0), (95.0, 130.0), (120.0, 155.0)]
    senders = senders_for(config, paths_deg, snr_db=(snr_db - 6, snr_db + 2), cfo=(-0.4, 0.4))
    swing_frames = _SWING_S * _MOVING_RATE_HZ / config.waveform.frame_samples
    return Scene(
        config, senders, frames=frames, motion="drift", drift_frames=swing_frames, seed=seed
    )


def untimed_scene(frames: int | None, snr_db: float, seed: int) -> Scene:
    """Four users send without pause, each at an offset of its own."""
    config = bench_top_config()
    return Scene(config, untimed_senders(config, snr_db), frames=frames, seed=seed)


def example_scene(standard: str, frames: int | None, snr_db: float, seed: int) -> Scene:
    """Three senders. If they take turns, the third often begins in the middle of a frame."""
    config = example_config(named(standard), users=3, antennas=8)
    first, second, third = senders_for(config, [45.0, 80.0, 130.0], snr_db=snr_db)
    if named(standard).senders_take_turns:
        third = replace_fields(third, activity=0.3, offset_samples=(450, 900))
    senders, channel = (first, second, third), OneRing(taps=4)
    return Scene(config, senders, channel, frames, "redraw", gap_samples=(1000, 3000), seed=seed)


@dataclass
class _Mean:
    true: float = 0.0
    found: float = 0.0
    count: int = 0

    def add(self, true: float | None, found: float | None) -> None:
        if true is not None and found is not None:
            self.true += true
            self.found += found
            self.count += 1

    def cells(self, digits: int) -> list[str]:
        sums = (self.true, self.found)
        return [f"{total / self.count:.{digits}f}" if self.count else "-" for total in sums]


@dataclass
class _UserScore:
    sent: int = 0
    delivered: int = 0
    doa_deg: _Mean = field(default_factory=_Mean)
    cfo: _Mean = field(default_factory=_Mean)
    snr_db: _Mean = field(default_factory=_Mean)


class _Scoreboard:
    def __init__(self, frame_samples: int) -> None:
        self._tolerance = frame_samples // 2
        self._in_flight: defaultdict[int, deque[UserTruth]] = defaultdict(deque)
        self.users: defaultdict[int, _UserScore] = defaultdict(_UserScore)
        self.wrong = 0

    def add_sent(self, frame: FrameTruth) -> None:
        for truth in frame.users:
            self._in_flight[truth.user].append(truth)
            self.users[truth.user].sent += 1

    def add_found(self, found: Packet | Telemetry) -> None:
        frames = self._in_flight[found.user]
        while frames and frames[0].start < found.sample - self._tolerance:
            frames.popleft()
        truth = frames[0] if frames and frames[0].start < found.sample + self._tolerance else None
        score = self.users[found.user]
        if isinstance(found, Packet):
            is_right = truth is not None and truth.payload == found.payload
            score.delivered += is_right
            self.wrong += not is_right
        elif truth is not None:
            score.doa_deg.add(truth.doa_deg, found.doa_deg)
            score.cfo.add(truth.cfo, found.cfo)
            score.snr_db.add(truth.snr_db, found.snr_db)

    def print(self) -> None:
        table = Table(
            box=box.SIMPLE_HEAD,
            padding=(0, 0, 0, 1),
            caption="means over the frames; CFO in carrier spacings",
        )
        table.add_column("\nuser", justify="right")
        for name in ("angle°", "CFO", "SNR dB"):
            table.add_column(f"{name}\ntrue", justify="right")
            table.add_column("\nfound", justify="right", style="bold")
        table.add_column("packets\nsent", justify="right")
        table.add_column("\ndelivered", justify="right", style="bold")
        for user, score in sorted(self.users.items()):
            measures = score.doa_deg.cells(1) + score.cfo.cells(4) + score.snr_db.cells(1)
            table.add_row(str(user), *measures, str(score.sent), str(score.delivered))
        Console().print(table)
        scores = self.users.values()
        delivered, sent = sum(s.delivered for s in scores), sum(s.sent for s in scores)
        print(f"{delivered} of {sent} packets arrived intact, and {self.wrong} wrong ones.")


def run_demo(scene: Scene, *, monitor_port: int | None = None) -> None:
    """With a monitor, the scene plays in real time. Ctrl-C ends it early."""
    config = scene.config
    log.info("simulating %d users at %d antennas", len(scene.senders), config.array.antennas)
    scoreboard = _Scoreboard(scene.frame_samples)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        sender = ZmqSender(ANY_PORT, channels=config.array.antennas)
        stack.callback(sender.close, wait=False)
        publish = Publish(endpoint=ANY_PORT, wait_for_subscribers=1)
        config = replace(config, source=ZmqSettings(sender.endpoint), publish=publish)
        daemon = stack.enter_context(LocalDaemon(config, echo=True))
        subscriber = stack.enter_context(Subscriber(daemon.endpoint, ["data/", "telemetry/"]))
        if monitor_port is not None:
            from beamlock_tools.monitor import monitoring

            url = stack.enter_context(monitoring(daemon.endpoint, port=monitor_port))
            print(f"Open {url} in a browser. Ctrl-C ends the demo.", flush=True)
        try:
            _play(scene, sender, daemon, subscriber, scoreboard, paced=monitor_port is not None)
        except KeyboardInterrupt:
            daemon.process.terminate()
        with suppress(KeyboardInterrupt):
            while not subscriber.ended:
                has_exited = daemon.process.poll() is not None
                _take_results(subscriber, scoreboard, 0.2)
                if has_exited and not subscriber.ended:
                    daemon.check()
                    break
    scoreboard.print()


def _play(
    scene: Scene,
    sender: ZmqSender,
    daemon: LocalDaemon,
    subscriber: Subscriber,
    scoreboard: _Scoreboard,
    *,
    paced: bool,
) -> None:
    rate_hz = _MOVING_RATE_HZ if paced else math.inf
    started = time.monotonic()
    with progress("sending frames", scene.frames) as advance:
        for piece in Simulation(scene):
            time.sleep(max(0.0, started + piece.first_sample / rate_hz - time.monotonic()))
            while not sender.wait_for_receiver(0.2):
                daemon.check()
                if daemon.process.poll() is not None:
                    return
            sender.send(piece.samples, piece.first_sample)
            if piece.frame:
                scoreboard.add_sent(piece.frame)
                advance(1)
            _take_results(subscriber, scoreboard, 0)
    sender.end()


def _take_results(subscriber: Subscriber, scoreboard: _Scoreboard, timeout_s: float) -> None:
    while isinstance(message := subscriber.receive(timeout_s), Packet | Telemetry):
        scoreboard.add_found(message)
