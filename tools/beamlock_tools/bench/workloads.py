"""The scenes that are timed, and their targets."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

from msgspec.structs import replace as replace_keys

from beamlock import Config
from beamlock.config.schema import BITS_PER_SYMBOL, Publish, Workers
from beamlock_tools.bench.figures import Target
from beamlock_tools.simulator import OneRing, Scene, bench_top_config, paper_config, senders_for

_TAPS = 10


@dataclass(frozen=True)
class Workload:
    name: str
    scene: Scene
    targets: dict[str, Target] = field(default_factory=dict)

    @property
    def config(self) -> Config:
        return self.scene.config

    def describe(self) -> str:
        config, waveform = self.config, self.config.waveform
        kinds = sorted({f"{user.modulation}, code {user.code}" for user in config.users})
        return (
            f"{self.name}: {config.array.antennas} antennas, {len(config.users)} users "
            f"({'; '.join(kinds)}), N = {waveform.fft_size}, prefix {waveform.cyclic_prefix}, "
            f"{waveform.data_blocks} data blocks, simulated at {self.scene.senders[0].snr_db} dB"
        )

    def changed(self, **changes: Any) -> Self:
        """With other fields in its scene."""
        return replace(self, scene=replace(self.scene, **changes))

    def by_method(self, method: str) -> Self:
        sync = replace_keys(self.config.sync, method=method)
        return self.changed(config=replace_keys(self.config, sync=sync))

    def at_snr(self, snr_db: float) -> Self:
        return self.changed(senders=tuple(replace(s, snr_db=snr_db) for s in self.scene.senders))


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
        "one core": Target(at_most=4, aim=2),
        "two cores": Target(at_least=1.6, aim=1.9),
        "latency": Target(at_most=5, aim=2),
        "memory": Target(at_most=1000),
    }
    return Workload("massive", still_scene(paper_config(waveform={"data_blocks": 50}), 8), targets)


def bench_top() -> Workload:
    targets = {"one core": Target(at_most=20, aim=8), "two cores": Target(at_least=1.6, aim=1.9)}
    return Workload("bench-top", still_scene(bench_top_config(), 15), targets)


def own_workload(name: str, config: Config) -> Workload:
    """A user's set-up on simulated signals. Its source, sockets and logs are left alone."""
    config = Config(
        config.waveform,
        config.array,
        config.users,
        config.sync,
        workers=Workers(timeout_s=config.workers.timeout_s, buffer_mb=config.workers.buffer_mb),
        publish=Publish(symbols=config.publish.symbols),
    )
    return Workload(name, still_scene(config, comfortable_snr_db(config)))


def comfortable_snr_db(config: Config) -> float:
    """Enough for the most demanding user's packets, after the array's gain."""
    needed = max(3 * BITS_PER_SYMBOL[u.modulation] + 8 * (u.code == "none") for u in config.users)
    spare_antennas = max(config.array.antennas - len(config.users) + 1, 1)
    # Few antennas also mean deep fades.
    return round(needed + 10 + 12 / math.sqrt(spare_antennas) - 10 * math.log10(spare_antennas))
