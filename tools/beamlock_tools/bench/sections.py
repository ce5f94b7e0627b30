"""Every section by name. A section's docstring is printed as its method."""

import inspect
from collections.abc import Callable, Iterator, Sequence

from beamlock_drivers.source import InputError
from beamlock_tools.bench import (
    ffts,
    footprint,
    kernels,
    ldpc,
    live,
    peers,
    plain_numpy,
    remedies,
    strain,
    streams,
    throughput,
    troubles,
    untimed,
    wifi,
)
from beamlock_tools.bench.figures import Figure, ReportSection
from beamlock_tools.bench.session import Session

Measure = Callable[[Session], Iterator[Figure]]

DEFAULT: dict[str, Measure] = {
    "streams": streams.streams,
    "speed": throughput.speed,
    "stages": throughput.stages,
    "recorded": throughput.recorded,
    "untimed": untimed.untimed,
    "latency": live.latency,
    "memory": footprint.memory,
    "startup": footprint.startup,
}
ALL: dict[str, Measure] = DEFAULT | {
    "cold": footprint.cold,
    "live": live.live,
    "hopeless": strain.hopeless,
    "overload": strain.overload,
    "empty": throughput.empty,
    "methods": throughput.methods,
    "numpy": plain_numpy.compare,
    "peers": peers.peers,
    "growth": throughput.growth,
    "crowds": throughput.crowds,
    "ldpc": ldpc.ldpc,
    "worst": throughput.worst,
    "kernels": kernels.kernels,
    "ffts": ffts.ffts,
    "wifi": wifi.wifi,
    "troubles": troubles.troubles,
    "remedies": remedies.remedies,
}


def choose(names: Sequence[str]) -> list[str]:
    if unknown := [name for name in names if name not in (*ALL, "all")]:
        raise InputError(f"there is no section {unknown[0]!r}: use all, or any of {', '.join(ALL)}")
    return list(ALL if "all" in names else dict.fromkeys(names) or DEFAULT)


def measure(name: str, session: Session) -> ReportSection:
    method = " ".join((inspect.getdoc(ALL[name]) or "").split())
    return ReportSection(name, method, list(ALL[name](session)))
