"""The sections that time `decode` on long captures."""

from collections.abc import Iterator

import numpy as np

from beamlock import Receiver
from beamlock_tools.bench.figures import Figure, Target, rounded, skipped
from beamlock_tools.bench.session import Session
from beamlock_tools.bench.workloads import Workload, crowd_workloads, growth_workloads

_SNR_STEP_DB = 2.0
_MOST_SNR_STEPS = 40
_STRONG_DB = 30.0
_CROWD_SNRS_DB = (7.0, 15.0, 28.0)


def speed(session: Session) -> Iterator[Figure]:
    """all of `decode --json` on a long cf32 capture, start-up aside, every process pinned"""
    for workload in session.workloads:
        name, targets, timings = workload.name, workload.targets, session.speed(workload)
        one, way = timings[1], session.floor(workload.config).way
        yield Figure(name, "floor", 1e-6 / min(one.floors), "M antenna-samples/s", way)
        yield one.figure(name, "one core", targets.get("one core"))
        if two := timings.get(2):
            yield two.figure(name, "two cores")
            rate_hz = two.samples / workload.config.array.antennas / min(two.seconds)
            note = f"two cores decode {rounded(rate_hz / 1e6)} MS/s on every antenna"
            gain = Figure(name, "two cores over one", one.multiple / two.multiple, "x", note)
            yield gain.against(targets.get("two cores"), sound=two.is_sound)
        else:
            yield skipped(name, "two cores", "there is only one")


def stages(session: Session) -> Iterator[Figure]:
    """processor time in the quickest run on one core"""
    for workload in session.workloads:
        timing = session.speed(workload)[1]
        status = min((run.status for run in timing.runs), key=lambda status: status.uptime_s)
        busy_s = sum(status.seconds.values())
        rest = {"all four": busy_s, "forks, hand-over, other programs": status.uptime_s - busy_s}
        for stage, seconds in (status.seconds | rest).items():
            frame_s, share = seconds / timing.frames, seconds / status.uptime_s
            note = f"{rounded(frame_s * 1e6)} us a frame, {share:.0%} of the run"
            details = {"frame_s": frame_s, "share": share}
            multiple = seconds / timing.floor_s
            yield Figure(workload.name, stage, multiple, "x floor", note, details=details)


def recorded(session: Session) -> Iterator[Figure]:
    """the same command on one core, from the workload's SNR to a strong signal; the low SNR is
    the highest, in steps of 2 dB, at which every CRC fails"""
    for workload in session.workloads:
        name, target, low_db = workload.name, workload.targets.get("one core"), workload.snr_db
        yield session.speed(workload)[1].figure(name, f"{low_db:g} dB", target)
        high_db = max(_STRONG_DB, low_db + 10)
        for snr_db in (round((low_db + high_db) / 2), high_db):
            timing = session.time_decode(workload.at_snr(snr_db), label=f"{snr_db:g} dB")[1]
            yield timing.figure(name, f"{snr_db:g} dB", target)
        yield _every_crc_failing(session, workload)


def crowds(session: Session) -> Iterator[Figure]:
    """the same command on one core; antennas x users, evenly from 30° to 150°, with the bench-top
    waveform; N = 2048 has a prefix of 144, and Agora's size is 64 x 16 on 1,200 of its carriers,
    with LDPC"""
    for workload in crowd_workloads():
        for snr_db in _CROWD_SNRS_DB:
            timing = session.time_decode(workload.at_snr(snr_db), label=f"{snr_db:g} dB")[1]
            yield timing.figure(workload.name, f"{snr_db:g} dB", workload.targets.get("one core"))


def empty(session: Session) -> Iterator[Figure]:
    """the same command on noise alone, one core"""
    for workload in session.workloads:
        timing = session.time_decode(workload.changed(senders=()), label="noise")[1]
        busy = workload.targets.get("one core")
        figure = timing.figure(workload.name, "empty channel", busy and Target(busy.at_most))
        figure.note += f"; {timing.runs[0].status.frames} false frames"
        yield figure


def methods(session: Session) -> Iterator[Figure]:
    """the same command with each `sync.method`, one core"""
    for workload in session.workloads:
        for method in ("joint", "fs-beam", "fs-beam-ug"):
            if method == workload.config.sync.method:
                timing = session.speed(workload)[1]
            else:
                timing = session.time_decode(workload.by_method(method), label=method)[1]
            yield timing.figure(workload.name, method)


def growth(session: Session) -> Iterator[Figure]:
    """one core, each as a multiple of its own floor; one change at a time from 64 antennas,
    4 users and the bench-top waveform (N = 256, prefix 16, coded 16-QAM), each at an SNR
    that is comfortable for it and at a high one"""
    timings = {}
    for axis, low in growth_workloads():
        for workload in (low, low.at_snr(max(_STRONG_DB, low.snr_db + 10))):
            if (key := (workload.config, workload.snr_db)) not in timings:
                timings[key] = session.time_decode(workload, label=f"{workload.snr_db:g} dB")[1]
            yield timings[key].figure(axis, f"{workload.name}, {workload.snr_db:g} dB")


def worst(session: Session) -> Iterator[Figure]:
    """one core; moving users draw angles from 30° to 150°, channels and CFOs anew in each frame;
    the low SNR is the highest, in steps of 2 dB, at which every CRC fails"""
    for workload in session.workloads:
        name = workload.name
        timing = session.time_decode(workload.moving(), label="moving")[1]
        yield timing.figure(name, "users move every frame")
        yield _every_crc_failing(session, workload)


def _every_crc_failing(session: Session, workload: Workload) -> Figure:
    hopeless = _hopeless(session, workload)
    timing = session.time_decode(hopeless, label=f"{hopeless.snr_db:g} dB")[1]
    figure = timing.figure(workload.name, f"every CRC fails, {hopeless.snr_db:g} dB")
    figure.details["crc_failures"] = failures = timing.runs[0].status.crc_failures
    figure.note += f"; {failures} heard and failed"
    return figure.against(workload.targets.get("every CRC fails"))


def _hopeless(session: Session, workload: Workload) -> Workload:
    """Any lower, and users would go unheard, which costs less."""
    session.say(f"{workload.name}: lowering the SNR")
    receiver = Receiver(workload.config)
    for _ in range(_MOST_SNR_STEPS):
        workload = workload.at_snr(workload.snr_db - _SNR_STEP_DB)
        loop = session.loop(workload)
        parts = np.split(loop.samples, loop.frames)
        frames = (frame for part in parts for frame in receiver.decode(part))
        if not any(user.crc_ok for frame in frames for user in frame.users):
            break
    return workload
