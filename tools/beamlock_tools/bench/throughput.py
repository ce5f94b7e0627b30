"""The sections that time `decode` on long captures."""

from collections.abc import Iterator

from beamlock_tools.bench.figures import Figure, Target, rounded, skipped
from beamlock_tools.bench.session import Session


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


def empty(session: Session) -> Iterator[Figure]:
    """the same command on noise alone, one core"""
    for workload in session.workloads:
        timing = session.time_decode(workload.changed(senders=()), label="noise")[1]
        busy = workload.targets.get("one core")
        figure = timing.figure(workload.name, "empty channel", busy and Target(busy.at_most))
        figure.note += f"; {timing.runs[0].status.frames} false frames"
        yield figure
