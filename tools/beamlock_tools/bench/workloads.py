"""The scenes that are timed, and their targets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

from msgspec.structs import replace as replace_keys

from beamlock import Config
from beamlock.config.schema import BITS_PER_SYMBOL, Publish, Workers
from beamlock_tools.bench.figures import Target
from beamlock_tools.simulator import OneRing, Scene, bench_top_config, paper_config, senders_for
from beamlock_tools.simulator.scene import BusyBand, bounds

_TAPS = 10
_ON_AIR_SHARE = 0.1
_BURST_ANGLES_DEG = {1: [70.0], 2: [60.0, 120.0]}


@dataclass(frozen=True)
class Workload:
    name: str
    scene: Scene
    targets: dict[str, Target] = field(default_factory=dict)

    @property
    def config(self) -> Config:
        return self.scene.config

    @property
    def snr_db(self) -> float:
        return bounds(self.scene.senders[0].snr_db)[0]

    def describe(self) -> str:
        config, waveform = self.config, self.config.waveform
        kinds = sorted({f"{user.modulation}, code {user.code}" for user in config.users})
        return (
            f"{self.name}: {config.array.antennas} antennas, {len(config.users)} users "
            f"({'; '.join(kinds)}), N = {waveform.fft_size}, prefix {waveform.cyclic_prefix}, "
            f"{waveform.data_blocks} data blocks, simulated at {self.snr_db:g} dB"
            + (f", on air {_ON_AIR_SHARE:.0%} of the time" if self.scene.gap_samples else "")
        )

    def changed(self, **changes: Any) -> Self:
        """With other fields in its scene."""
        return replace(self, scene=replace(self.scene, **changes))

    def by_method(self, method: str) -> Self:
        sync = replace_keys(self.config.sync, method=method)
        return self.changed(config=replace_keys(self.config, sync=sync))

    def at_snr(self, snr_db: float) -> Self:
        return self.changed(senders=tuple(replace(s, snr_db=snr_db) for s in self.scene.senders))

    def moving(self) -> Self:
        senders = tuple(replace(sender, doa_deg=(30.0, 150.0)) for sender in self.scene.senders)
        return self.changed(senders=senders, motion="redraw")


def still_scene(config: Config, snr_db: float) -> Scene:
    """Users that stay put from 30° to 150°, and send frames back to back."""
    return Scene(
        config,
        senders_for(config, snr_db=snr_db),
        channel=OneRing(spread_deg=5, taps=min(_TAPS, config.taps)),
        lead_samples=0,
        tail_samples=0,
        seed=1,
    )


def massive() -> Workload:
    targets = {
        "one core": Target(at_most=3.5, aim=2),
        "every CRC fails": Target(at_most=15),
        "two cores": Target(at_least=1.6, aim=1.9),
        "memory": Target(at_most=1000),
    }
    return Workload("massive", still_scene(paper_config(waveform={"data_blocks": 50}), 8), targets)


def bench_top() -> Workload:
    targets = {
        "one core": Target(at_most=15, aim=8),
        "every CRC fails": Target(at_most=50),
        "two cores": Target(at_least=1.6, aim=1.9),
    }
    return Workload("bench-top", still_scene(bench_top_config(), 15), targets)


def in_bursts(scene: Scene) -> Scene:
    """With pauses of random length, and channels and CFOs drawn anew for each frame."""
    mean_gap = round(scene.config.waveform.frame_samples * (1 / _ON_AIR_SHARE - 1))
    return replace(
        scene,
        motion="redraw",
        gap_samples=(0, 2 * mean_gap),
        lead_samples=mean_gap // 2,
        tail_samples=mean_gap // 2,
    )


def bursts(antennas: int, users: int, snr_db: float, cfo: float = 0.4) -> Scene:
    """Bench-top's waveform, as a lab sends it."""
    config = bench_top_config(users, antennas, sync={"max_cfo": math.floor(cfo) + 0.5})
    senders = senders_for(config, _BURST_ANGLES_DEG.get(users), snr_db=snr_db, cfo=(-cfo, cfo))
    return in_bursts(replace(still_scene(config, snr_db), senders=senders))


def live_workloads() -> list[Workload]:
    def row(name: str, scene: Scene, at_most: float, aim: float) -> Workload:
        targets = {"live": Target(at_most, aim=aim), "busiest thread": Target(2, aim=1)}
        is_bursts = bool(scene.gap_samples)
        latency = {"latency ms": Target(10)} if is_bursts else {"latency": Target(5, aim=2)}
        return Workload(name, scene, targets | latency)

    sixteen = bursts(16, 4, 15)
    return [
        row("bursts, 2 antennas", bursts(2, 1, 20), 15, 6),
        row("bursts, 4 antennas", bursts(4, 2, 20), 13, 5),
        row("bursts, 16 antennas", sixteen, 8, 3),
        row("wide CFOs", bursts(16, 4, 15, cfo=3), 12, 4),
        row("busy band", replace(sixteen, busy_band=BusyBand(power_db=15)), 20, 8),
        row("massive", massive().scene, 5.5, 3),
    ]


def own_workload(name: str, config: Config) -> Workload:
    """A user's set-up on simulated signals. Its source, sockets and logs are left alone."""
    config = Config(
        config.waveform,
        config.array,
        config.users,
        config.sync,
        workers=Workers(timeout_s=config.workers.timeout_s, buffer_mb=config.workers.buffer_mb),
        publish=Publish(
            symbols=config.publish.symbols,
            channels=config.publish.channels,
            paths=config.publish.paths,
        ),
    )
    return Workload(name, still_scene(config, comfortable_snr_db(config)))


def growth_workloads() -> Iterator[tuple[str, Workload]]:
    """Each with the name of what is varied."""

    def point(
        name: str, antennas: int = 64, users: int = 4, size: int = 256, prefix: int = 16
    ) -> Workload:
        waveform = {"fft_size": size, "guard_carriers": 24 * size // 256, "cyclic_prefix": prefix}
        config = bench_top_config(users, antennas, waveform=waveform)
        return Workload(name, still_scene(config, comfortable_snr_db(config)))

    for antennas in (8, 16, 32, 64, 128, 256, 512):
        yield "antennas", point(f"{antennas} antennas", antennas=antennas)
    for users in (1, 2, 4, 8, 16):
        yield "users", point(f"{users} user{'s' * (users > 1)}", users=users)
    for size in (64, 128, 256, 512, 1024, 2048):
        yield "carriers", point(f"N = {size}", size=size)
    # Real systems lengthen the prefix with N, and the receiver then fits more taps.
    yield "carriers", point("N = 2048, prefix 144", size=2048, prefix=144)
    yield "Agora's size", point("16 users, N = 2048", users=16, size=2048)


def crowd_workloads() -> list[Workload]:
    def crowd(name: str, users: int, target: Target | None, **tables: dict[str, Any]) -> Workload:
        scene = still_scene(bench_top_config(users, 64, **tables), 7)
        return Workload(name, scene, {"one core": target} if target else {})

    long = {"fft_size": 2048, "cyclic_prefix": 144, "guard_carriers": 192}
    agora = long | {"guard_carriers": 424}  # 1,200 carriers
    return [
        crowd("64 x 8", 8, None),
        crowd("64 x 16", 16, Target(25, aim=10)),
        crowd("Agora's size", 16, Target(25, aim=7), waveform=agora, user={"code": "ldpc"}),
        crowd("64 x 4, N = 2048", 4, Target(8, aim=4), waveform=long),
    ]


def comfortable_snr_db(config: Config) -> float:
    """Enough for the most demanding user's packets, after the array's gain."""
    needed = max(3 * BITS_PER_SYMBOL[u.modulation] + 8 * (u.code == "none") for u in config.users)
    spare_antennas = max(config.array.antennas - len(config.users) + 1, 1)
    # Few antennas also mean deep fades, which only a code bridges.
    fade_db = 40 if any(user.code == "none" for user in config.users) else 12
    return round(
        needed + 10 + fade_db / math.sqrt(spare_antennas) - 10 * math.log10(spare_antennas)
    )
