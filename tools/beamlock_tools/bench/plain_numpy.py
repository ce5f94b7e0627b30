"""The joint method and `method = "reference"`, its plain NumPy form, timed on the same frames."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import msgspec
import numpy as np

from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.standard import Options
from beamlock_tools.bench.figures import Figure, skipped
from beamlock_tools.bench.session import Session
from beamlock_tools.bench.workloads import Workload


def compare(session: Session) -> Iterator[Figure]:
    """the joint receiver's first attempt, from a frame's samples to its packets, in one process:
    no reading, frame finding or publishing. Plain NumPy is `method = "reference"`: its estimator
    and detector leave out DC, and it shares the tuned tracker and decoder"""
    for workload in session.workloads:
        session.say(f"{workload.name}: plain NumPy")
        yield from _compare(session, workload.by_method("joint"))


def _compare(session: Session, workload: Workload) -> Iterator[Figure]:
    array = msgspec.structs.replace(workload.config.array, calibration=None)
    config = msgspec.structs.replace(workload.config, array=array)
    loop = session.loop(workload.changed(config=config))
    length = loop.frame_samples
    starts = [frame.sample for frame in session.warm_up(loop).decode(loop.samples)]
    if not starts:
        yield skipped(workload.name, "plain NumPy", "no frame was found")
        return
    samples = np.pad(loop.samples, ((length, length), (0, 0)))
    reference = msgspec.structs.replace(config.sync, method="reference")

    def decode(decoder: FrameDecoder) -> int:
        frames = (
            (at, decoder.decode(samples, -length, at, Options(may_retry=lambda: False)))
            for at in starts
        )
        return sum(loop.was_sent(at, u.user, u.payload) for at, f in frames for u in f.users)

    tuned = partial(decode, FrameDecoder(config))
    plain = partial(decode, FrameDecoder(msgspec.structs.replace(config, sync=reference)))
    delivered = [tuned(), plain()]
    timings = session.time_here(config, len(starts) * loop.frame_bytes // 8, [tuned, plain])
    for name, timing, count in zip(("tuned", "plain NumPy"), timings, delivered, strict=True):
        counted = replace(timing, delivered=count, sent=len(starts) * loop.senders)
        yield counted.figure(workload.name, name)
    yield Figure(workload.name, "NumPy over tuned", timings[1].multiple / timings[0].multiple, "x")
