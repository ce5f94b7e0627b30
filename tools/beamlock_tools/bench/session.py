"""What the sections share: how hard to try, the floors, and `decode` timed beside them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median

from beamlock import Config, Receiver
from beamlock.dtypes import Samples
from beamlock.receiver import StretchReceiver
from beamlock_tools.bench.decoding import DecodeRun, decode
from beamlock_tools.bench.figures import Figure, Target, rounded
from beamlock_tools.bench.floor import Floor, noise_pool
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.machine import cache_bytes, usable_cores
from beamlock_tools.bench.workloads import Workload

LEAST_DELIVERED = 0.99
# Channels that are drawn anew sometimes fade too deeply for any receiver, most on two antennas.
LEAST_DELIVERED_LIVE = 0.9
_PAUSES_ROOM = 3
# A worker's first frame also pays for touching its memory.
_LEAST_FRAMES = 16

Job = Callable[[], object]


@dataclass(frozen=True)
class Effort:
    repeats: int = 5
    run_s: float = 1.0
    """About how long one timed run lasts, if its capture fits in `capture_bytes`."""
    capture_bytes: int = 1_500_000_000
    loop_bytes: int = 64_000_000
    memory_bytes: int = 120_000_000
    """The shorter of the two captures whose memory is compared."""
    floor_bytes: int = max(256 << 20, 4 * cache_bytes())
    stream_s: float = 0.5
    """About how much processor time the daemon spends in one timed run of a stream."""
    live_s: float = 2.0
    live_trials: int = 4
    latency_frames: int = 1000
    kernels: int = 8


QUICK = Effort(
    repeats=1,
    run_s=0.5,
    capture_bytes=400_000_000,
    loop_bytes=16_000_000,
    memory_bytes=50_000_000,
    stream_s=0.3,
    live_s=1.0,
    live_trials=2,
    latency_frames=200,
    kernels=3,
)


@dataclass(frozen=True)
class Timing:
    """Repeated runs over the same samples. Noise only adds time, so the best of each counts."""

    samples: int
    """Antenna-samples in one run."""
    seconds: Sequence[float]
    floors: Sequence[float]
    """Seconds per antenna-sample, measured before and after each run."""
    delivered: int = 0
    sent: int = 0

    @property
    def floor_s(self) -> float:
        return min(self.floors) * self.samples

    @property
    def multiple(self) -> float:
        return min(self.seconds) / self.floor_s

    @property
    def is_sound(self) -> bool:
        return self.delivered >= LEAST_DELIVERED * self.sent

    def figure(self, workload: str, name: str, target: Target | None = None) -> Figure:
        rate, worst = self.samples / min(self.seconds), max(self.seconds) / self.floor_s
        notes = [f"{rounded(rate / 1e6)} M antenna-samples/s"]
        notes += [f"{self.delivered} of {self.sent} packets"] * bool(self.sent)
        notes += [f"slowest of {len(self.seconds)} runs {rounded(worst)}"] * (len(self.seconds) > 1)
        # On a shared machine the floor's short passes find quiet moments that a run cannot.
        typical = median(self.seconds) / (median(self.floors) * self.samples)
        notes += [f"median over median {rounded(typical)}"] * (len(self.seconds) > 1)
        details = {
            "median_multiple": typical,
            "antenna_samples_per_s": rate,
            "floor_antenna_samples_per_s": 1 / min(self.floors),
            "slowest_multiple": worst,
            "run_s": min(self.seconds),
            "packets_delivered": self.delivered,
            "packets_sent": self.sent,
        }
        figure = Figure(workload, name, self.multiple, "x floor", "; ".join(notes), details=details)
        return figure.against(target, sound=self.is_sound)


@dataclass(frozen=True)
class DecodeTiming(Timing):
    frames: int = 0
    runs: Sequence[DecodeRun] = ()


class Session:
    def __init__(
        self,
        workloads: Sequence[Workload],
        effort: Effort,
        say: Callable[[str], None],
        live_workloads: Sequence[Workload] | None = None,
        name_filter: str = "",
    ) -> None:
        self.name_filter = name_filter
        """Sections with workloads of their own keep to those whose names hold this text."""
        self.workloads, self.effort, self.say = workloads, effort, say
        self.live_workloads = workloads if live_workloads is None else live_workloads
        self._floors: dict[tuple[int, int, int], Floor] = {}
        self._speeds: dict[str, dict[int, DecodeTiming]] = {}
        self.capacities_hz: dict[str, float] = {}

    @cached_property
    def _pool(self) -> Samples:
        return noise_pool(self.effort.floor_bytes)

    def floor(self, config: Config) -> Floor:
        key = config.array.antennas, config.waveform.fft_size, config.waveform.cyclic_prefix
        if key not in self._floors:
            self._floors[key] = Floor(config, self._pool)
        return self._floors[key]

    def loop(self, workload: Workload) -> Loop:
        # Pauses take room, and the frames between them should still be many.
        room = _PAUSES_ROOM if workload.scene.gap_samples else 1
        return Loop(workload.scene, room * self.effort.loop_bytes)

    def speed(self, workload: Workload) -> dict[int, DecodeTiming]:
        """On one core and, where there are two, on two. Several sections draw on these runs."""
        if workload.name not in self._speeds:
            cores = (1, 2)[: len(usable_cores())]
            self._speeds[workload.name] = self.time_decode(workload, cores)
        return self._speeds[workload.name]

    def time_decode(
        self, workload: Workload, cores: Sequence[int] = (1,), label: str = ""
    ) -> dict[int, DecodeTiming]:
        """Floor and runs take turns, so that both see the same machine."""
        label = f"{workload.name}, {label}" if label else workload.name
        self.say(f"{label}: making a capture")
        loop, floor = self.loop(workload), self.floor(workload.config)
        # More cores need a longer capture for a run of the same length.
        frames = self._capture_frames(loop, self.effort.run_s * max(cores))
        runs: dict[int, list[DecodeRun]] = {count: [] for count in cores}
        with loop.recorded(frames) as capture:
            floors = [floor.seconds_per_sample()]
            for repeat in range(self.effort.repeats):
                self.say(f"{label}: run {repeat + 1} of {self.effort.repeats}")
                for count in cores:
                    runs[count].append(decode(loop, capture, count))
                    floors.append(floor.seconds_per_sample())
        return {
            count: DecodeTiming(
                samples=loop.end_of(frames - 1) * loop.config.array.antennas,
                seconds=[run.status.uptime_s for run in own],
                floors=floors,
                delivered=min(run.delivered for run in own),
                sent=frames * loop.senders,
                frames=frames,
                runs=own,
            )
            for count, own in runs.items()
        }

    def time_here(self, config: Config, samples: int, jobs: Sequence[Job]) -> list[Timing]:
        """Time jobs of so many antenna-samples in this thread, in turns with the floor."""
        floor = self.floor(config)
        floors, rounds = [floor.seconds_per_sample()], []
        for _ in range(self.effort.repeats):
            rounds.append([seconds_per_call(job, self.effort.run_s / 3) for job in jobs])
            floors.append(floor.seconds_per_sample())
        return [Timing(samples, seconds, floors) for seconds in zip(*rounds, strict=True)]

    def best_seconds(self, jobs: Sequence[Job]) -> list[float]:
        """For jobs that are short, and have no floor."""
        rounds = [
            [seconds_per_call(job, self.effort.run_s / 30) for job in jobs]
            for _ in range(1 + self.effort.repeats)
        ]
        return [min(seconds) for seconds in zip(*rounds, strict=True)]

    def warm_up(self, loop: Loop) -> Receiver:
        """Fill the caches of kernels and plans, so that no child process has to."""
        receiver = Receiver(loop.config)
        StretchReceiver(loop.config).warm_up()
        receiver.decode(loop.samples[: loop.frame_samples])
        return receiver

    def _capture_frames(self, loop: Loop, run_s: float) -> int:
        """From a short trial in this process."""
        receiver, frames = self.warm_up(loop), min(loop.frames, 8)
        some = loop.samples[: loop.end_of(frames - 1)]
        frame_s = seconds_per_call(lambda: receiver.decode(some), 0) / frames
        wanted = max(round(run_s / frame_s), _LEAST_FRAMES)
        return max(2, min(wanted, self.effort.capture_bytes // loop.slot_bytes))


def seconds_per_call(job: Job, least_s: float) -> float:
    """This thread's processor time, over as many calls as fill `least_s`."""
    started, calls, batch = time.thread_time(), 0, 1
    while True:
        for _ in range(batch):
            job()
        calls, batch = calls + batch, calls // 2 + 1
        if (spent := time.thread_time() - started) >= least_s:
            return spent / calls
