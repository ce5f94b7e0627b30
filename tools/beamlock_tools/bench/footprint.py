"""Memory and start-up."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from unittest import mock

import psutil

from beamlock_tools.bench.decoding import beamlock_process, decode, decode_arguments
from beamlock_tools.bench.figures import Figure, Target
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.session import Session

_READINGS = 25
# "The same" memory and help "at once", as numbers.
_SAME = Target(at_most=1.05)
_AT_ONCE = Target(at_most=0.5)
_START_UP = Target(at_most=3)


def memory(session: Session) -> Iterator[Figure]:
    """the peak over all processes of `decode`, with shared pages counted once; then the least in
    the last third of a long run, over the peak of one that is a tenth as long"""
    for workload in session.workloads:
        loop, name = session.loop(workload), workload.name
        # The short capture must fill the ring, or the long one would seem to need more.
        frames = max(session.effort.memory_bytes // loop.frame_bytes, 2)
        session.say(f"{name}: memory")
        session.warm_up(loop)
        short, long = (_readings_mb(loop, count) for count in (frames, 10 * frames))
        yield Figure(name, f"{frames} frames", max(short), "MB")
        yield Figure(name, f"{10 * frames} frames", max(long), "MB").against(
            workload.targets.get("memory")
        )
        # A peak depends on which jobs happen to be in flight. What grows stays.
        late = min(long[len(long) * 2 // 3 : -1] or long)
        yield Figure(name, "long over short", late / max(short), "x").against(_SAME)


def startup(session: Session) -> Iterator[Figure]:
    """a whole process from start to exit, with kernels and plans cached"""
    repeats = range(session.effort.repeats)
    for workload in session.workloads:
        session.say(f"{workload.name}: start-up")
        loop = session.loop(workload)
        session.warm_up(loop)
        with loop.recorded(1) as capture:
            seconds = min(decode(loop, capture, None).process_s for _ in repeats)
        yield Figure(workload.name, "decode one frame", seconds, "s").against(_START_UP)
    yield Figure("beamlock", "--help", min(_help_s() for _ in repeats), "s").against(_AT_ONCE)


def _help_s() -> float:
    started = time.monotonic()
    with beamlock_process(["--help"], subprocess.DEVNULL):
        pass
    return time.monotonic() - started


def _readings_mb(loop: Loop, frames: int) -> list[float]:
    """A small pipe holds the command back, so even a short run is read all along its way."""
    period = max(2 * frames * loop.senders // _READINGS, 1)
    with (
        loop.recorded(frames) as capture,
        beamlock_process(decode_arguments(loop, capture), subprocess.PIPE) as process,
    ):
        assert process.stdout is not None
        lines = enumerate(process.stdout)
        return [family_bytes(process.pid) / 1e6 for number, _ in lines if number % period == 0]


def family_bytes(pid: int) -> int:
    """The resident memory of a process and its children."""
    parts = []
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            parts.append(process.memory_full_info())
    if not parts:
        return 0
    # Shares alone would leave out part of each library that other programs have loaded too.
    whole: int = max(sum(p.pss for p in parts), parts[0].rss + sum(p.uss for p in parts[1:]))
    return whole


def cold(session: Session) -> Iterator[Figure]:
    """`decode` of five frames from start to exit: with an empty kernel cache, and then with a copy
    of what that left"""
    for workload in session.workloads:
        session.say(f"{workload.name}: compiling")
        loop = session.loop(workload)
        with loop.recorded(5) as capture, tempfile.TemporaryDirectory() as folder:
            for name in ("empty", "copied"):
                if name == "copied":
                    shutil.copytree(Path(folder, "empty"), Path(folder, name))
                with mock.patch.dict(os.environ, BEAMLOCK_CACHE_DIR=str(Path(folder, name))):
                    seconds = decode(loop, capture, None).process_s
                yield Figure(workload.name, f"{name} cache", seconds, "s")
