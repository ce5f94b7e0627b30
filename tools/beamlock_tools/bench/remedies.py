"""What each remedy wins and costs, and what `sync.effort` buys."""

from collections.abc import Iterator
from dataclasses import replace

from msgspec import structs

from beamlock_tools.bench.counted import CountedDecoding
from beamlock_tools.bench.figures import Figure, rounded
from beamlock_tools.bench.remedy_scenes import remedy_scenes
from beamlock_tools.bench.session import Session, seconds_per_call
from beamlock_tools.simulator import Scene

_EFFORTS = (0.0, 0.1, 0.25, 1.0, 4.0)
_FRAMES_PER_REPEAT = 10


def remedies(session: Session) -> Iterator[Figure]:
    """Each remedy on a scene that calls for it: the packets that it won at the default effort. The
    note gives, for each effort, the share delivered and the processor time over that at 0"""
    for name, (fault, scene) in remedy_scenes().items():
        session.say(f"remedies: {name}")
        frames = _FRAMES_PER_REPEAT * session.effort.repeats
        yield measure_remedy(name, fault, replace(scene, frames=frames))


def measure_remedy(name: str, fault: str, scene: Scene) -> Figure:
    runs = {effort: CountedDecoding(with_effort(scene, effort)) for effort in _EFFORTS}
    seconds = {effort: seconds_per_call(run.run, 0) for effort, run in runs.items()}
    tried, won = runs[1.0].remedy(name)
    details, notes = {"tried": float(tried)}, [f"in {tried} tries"]
    for effort, run in runs.items():
        share, ratio = run.delivered.total() / run.sent.total(), seconds[effort] / seconds[0.0]
        details |= {f"delivered@{effort:g}": share, f"time@{effort:g}": ratio}
        notes.append(f"{effort:g}: {share:.0%} at {rounded(ratio)} x")
    return Figure(name, fault, won, "packets", "; ".join(notes), details=details)


def with_effort(scene: Scene, effort: float) -> Scene:
    sync = structs.replace(scene.config.sync, effort=effort)
    return replace(scene, config=structs.replace(scene.config, sync=sync))
