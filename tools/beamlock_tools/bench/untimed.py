"""What it costs that users need no common clock."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from msgspec.structs import replace as replace_keys

from beamlock import Frame, Receiver
from beamlock_tools.bench.figures import Figure, Target
from beamlock_tools.bench.session import LEAST_DELIVERED_LIVE, Session
from beamlock_tools.bench.workloads import bench_top
from beamlock_tools.simulator import Scene, Simulation, bench_top_config
from beamlock_tools.simulator.presets import untimed_senders

_FRAMES = 48


def untimed(session: Session) -> Iterator[Figure]:
    """`Receiver.decode` in processor time: bench-top with timing "any" over "common"; then 4 users
    at 10 to 20 dB on 16 antennas, starting anywhere within a frame, over the same users aligned"""
    together = bench_top().scene
    common = replace_keys(together.config, sync=replace_keys(together.config.sync, timing="common"))
    yield _ratio(session, "any over common", together, replace(together, config=common), 1.1)

    config = bench_top_config()
    senders = untimed_senders(config, 10)
    apart = Scene(config, senders, motion="redraw", gap_samples=config.waveform.frame_samples)
    aligned = replace(apart, senders=tuple(replace(each, offset_samples=0) for each in senders))
    yield _ratio(session, "apart over aligned", apart, aligned, 4)


def _ratio(session: Session, name: str, scene: Scene, base: Scene, at_most: float) -> Figure:
    session.say(f"untimed: {name}")
    jobs = [_job(replace(each, frames=_FRAMES)) for each in (scene, base)]
    delivered = [sum(user.crc_ok for frame in job() for user in frame.users) for job in jobs]
    own, other = (min(t.seconds) for t in session.time_here(scene.config, 1, jobs))
    sent = _FRAMES * len(scene.senders)
    note = f"{1e3 * own / _FRAMES:.2f} ms a frame; {delivered[0]} of {sent} packets"
    is_sound = min(delivered) >= LEAST_DELIVERED_LIVE * sent
    return Figure("untimed", name, own / other, "x", note).against(Target(at_most), sound=is_sound)


def _job(scene: Scene) -> Callable[[], list[Frame]]:
    return partial(Receiver(scene.config).decode, Simulation(scene).capture()[0])
