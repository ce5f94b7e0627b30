"""The hardware that figures belong to, and pinning to its cores."""

import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import msgspec
import psutil

from beamlock.cores import core_count

_VECTOR_UNITS = {"avx512f": "AVX-512", "avx2": "AVX2", "sse2": "SSE2", "asimd": "NEON"}
_PACKAGES = ("beamlock", "numpy", "scipy", "numba", "pyfftw", "pyzmq")
_CPUS = Path("/sys/devices/system/cpu")


class Machine(msgspec.Struct):
    processor: str
    cores: int
    vector_unit: str
    cache_mb: float
    memory_gb: float
    system: str
    load_average: float
    versions: dict[str, str]

    def describe(self) -> str:
        return (
            f"{self.processor}, {self.cores} cores, {self.vector_unit}, {self.cache_mb:.0f} MB of "
            f"cache, {self.memory_gb:.0f} GB; {self.system}; load {self.load_average:.1f} at the "
            "start\n" + ", ".join(f"{name} {number}" for name, number in self.versions.items())
        )


def this_machine() -> Machine:
    if not hasattr(os, "sched_setaffinity"):
        raise RuntimeError("the benchmarks pin processes to cores, which needs Linux")
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    facts = {key.strip(): value.strip() for key, _, value in lines}
    flags = facts.get("flags", facts.get("Features", "")).split()
    processor = facts.get("model name", platform.machine())
    if "cpu family" in facts:  # A virtual machine's name for its processor says little.
        processor += f" (family {facts['cpu family']}, model {facts.get('model')})"
    return Machine(
        processor=processor,
        cores=core_count(),
        vector_unit=next((v for k, v in _VECTOR_UNITS.items() if k in flags), "unknown vectors"),
        cache_mb=cache_bytes() / 2**20,
        memory_gb=round(psutil.virtual_memory().total / 2**30, 1),
        system=f"{platform.system()} {platform.machine()}",
        load_average=os.getloadavg()[0],
        versions={"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
    )


def cache_bytes() -> int:
    """The largest cache of one core; 0 if the system does not say."""
    sizes = [path.read_text().strip() for path in _CPUS.glob("cpu0/cache/index*/size")]
    return max((int(size[:-1]) << 10 for size in sizes if size.endswith("K")), default=0)


def usable_cores() -> list[int]:
    """One hardware thread of each physical core that this process may use, within its quota."""
    cores: dict[str, int] = {}
    for cpu in sorted(os.sched_getaffinity(0)):
        siblings = str(cpu)
        with suppress(OSError):
            siblings = (_CPUS / f"cpu{cpu}/topology/thread_siblings_list").read_text()
        cores.setdefault(siblings, cpu)
    return list(cores.values())[-core_count() :]


def pinned(cores: int | None) -> AbstractContextManager[None]:
    """Keep this thread, and every process that it starts, on so many cores. None leaves all."""
    # From the end, because the first core takes most interrupts.
    return on_cores(usable_cores()[-cores:] if cores else ())


@contextmanager
def on_cores(cores: Sequence[int]) -> Iterator[None]:
    """The same for these cores. With none, nothing changes."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores or before)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
