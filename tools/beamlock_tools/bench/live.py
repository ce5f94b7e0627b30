"""The sections that run the daemon: latency, and the highest rate that it holds."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from beamlock_drivers.soapy.library import load_library
from beamlock_drivers.source import InputError
from beamlock_tools.bench.figures import Figure, rounded, skipped
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.session import LEAST_DELIVERED_LIVE, Session
from beamlock_tools.bench.streaming import Trial, from_radio, from_zeromq, virtual_radio_folder

_PERCENTILES = {"median": 50, "99th percentile": 99, "slowest": 100}
_STRIDE = 1.4
_LONGEST_LATENCY_RUN_S = 3.0
_NO_PACKETS = "this set-up gave no packets to time"


def latency(session: Session) -> Iterator[Figure]:
    """from a frame's last sample to its last packet at a subscriber, with ci16 over ZeroMQ at half
    the rate that the daemon takes flat out; sender and subscriber share its cores"""
    for workload in session.live_workloads:
        loop, name = session.loop(workload), workload.name
        trial, rate_hz = None, _capacity_hz(session, name, loop) / 2
        if rate_hz:
            session.say(f"{name}: latency at {rounded(rate_hz / 1e6)} MS/s")
            seconds = loop.end_of(session.effort.latency_frames) / rate_hz
            trial = from_zeromq(loop, "pull", min(seconds, _LONGEST_LATENCY_RUN_S), rate_hz)
        if trial is None or not trial.delivered:
            yield skipped(name, "latency", _NO_PACKETS)
            continue
        sent = loop.frames_within(trial.status.samples) * loop.senders
        note = (
            f"a frame lasts {rounded(trial.frame_s * 1e3)} ms; {trial.delivered} of {sent} packets"
        )
        details = {"frame_s": trial.frame_s, "packets_delivered": trial.delivered}
        yield Figure(
            name, "half load", rate_hz / 1e6, "MS/s", note, details=details | {"packets_sent": sent}
        )
        for label, percent in _PERCENTILES.items():
            seconds = float(np.percentile(trial.latencies_s, percent))
            frames, ms = seconds / trial.frame_s, seconds * 1e3
            if target := workload.targets.get("latency ms"):
                figure = Figure(name, label, ms, "ms", f"{rounded(frames)} frame times")
            else:
                figure = Figure(name, label, frames, "frame times", f"{rounded(ms)} ms")
                target = workload.targets.get("latency")
            is_sound = trial.delivered >= LEAST_DELIVERED_LIVE * sent
            yield figure.against(target if percent == 99 else None, sound=is_sound)


def live(session: Session) -> Iterator[Figure]:
    """the highest sample rate tried at which the daemon lost nothing and did not fall behind, on
    all cores, which the sender or the radio shares"""
    modules, seconds = virtual_radio_folder(), session.effort.live_s
    absent = "" if modules else "it is not built: run `make -C drivers/virtual_radio` in a checkout"
    try:
        load_library()
    except InputError as error:
        absent = str(error).splitlines()[0].split(". ")[0]
    for workload in session.workloads:
        loop, name = session.loop(workload), workload.name
        guess_hz = _capacity_hz(session, name, loop)
        if not guess_hz:
            yield skipped(name, "live", _NO_PACKETS)
            continue
        run = partial(from_zeromq, loop, "sub", seconds)
        yield _search(session, name, "from ZeroMQ", run, 0.85 * guess_hz)
        if modules and not absent:
            run = partial(from_radio, loop, modules, seconds)
            yield _search(session, name, "from the virtual radio", run, 0.85 * guess_hz)
        else:
            yield skipped(name, "from the virtual radio", absent)


def bracket(holds: Callable[[float], bool], guess: float, trials: int) -> tuple[float, float]:
    """The highest value that held, or 0, and the lowest that did not, or infinity.

    If the last trial leaves one side open, up to as many again are spent to close it.
    """
    low, high = 0.0, math.inf
    for trial in range(2 * trials):
        if trial >= trials and low and high < math.inf:
            break
        low, high = (guess, high) if holds(guess) else (low, guess)
        guess = high / _STRIDE if not low else min(low * _STRIDE, math.sqrt(low * high))
    return low, high


def _search(
    session: Session, workload: str, name: str, run: Callable[[float], Trial], guess_hz: float
) -> Figure:
    trials: dict[float, Trial] = {}

    def holds(rate_hz: float) -> bool:
        session.say(f"{workload}: {rounded(rate_hz / 1e6)} MS/s {name}")
        trials[rate_hz] = run(round(rate_hz))
        return trials[rate_hz].fault is None

    low, high = bracket(holds, guess_hz, session.effort.live_trials)
    notes, details = [], {"trial_s": session.effort.live_s}
    if low:
        notes.append(f"{trials[low].delivered} packets in {session.effort.live_s:g} s")
        details["packets_delivered"] = trials[low].delivered
    if high < math.inf:
        notes.append(f"at {rounded(high / 1e6)} MS/s {trials[high].fault}")
        details["failed_rate_hz"] = high
    return Figure(workload, name, low / 1e6, "MS/s", "; ".join(notes), details=details)


def _capacity_hz(session: Session, name: str, loop: Loop) -> float:
    """Full load: what the daemon takes from a sender that never waits. 0 without packets."""
    if name not in session.capacities_hz:
        session.say(f"{name}: flat out from ZeroMQ")
        session.warm_up(loop)
        trial = from_zeromq(loop, "pull", session.effort.live_s, None)
        pace = trial.pace if len(trial.due_s) > 1 else 0
        session.capacities_hz[name] = pace * loop.config.waveform.sample_rate_hz
    return session.capacities_hz[name]
