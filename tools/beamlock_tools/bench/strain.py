"""The sections that strain a live daemon: with a user that never decodes, and with overload."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from beamlock.standards import describe
from beamlock_tools.bench.figures import Figure, Target, rounded, skipped
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.machine import on_cores, usable_cores
from beamlock_tools.bench.session import Session
from beamlock_tools.bench.streaming import Trial, from_zeromq
from beamlock_tools.bench.workloads import Workload, bursts, massive, still_scene
from beamlock_tools.simulator import OneRing, Scene, bench_top_config, senders_for
from beamlock_tools.simulator.presets import untimed_senders
from beamlock_tools.simulator.wifi import wifi_config

_FACTOR = 3
# A sender that offers less than this share of its rate has not overloaded the daemon as stated.
_LEAST_OFFERED = 0.9
# A status comes once a second, and two are needed within the stream.
_HOPELESS_RUNS = 2.5


def scenes(name_filter: str = "") -> dict[str, tuple[Scene, list[dict[str, Any]]]]:
    """Scenes by name, each with the changes that make its last user hopeless."""
    config, wifi = bench_top_config(3, 8), wifi_config(3, 4)
    aligned, frame = still_scene(config, 20), config.waveform.frame_samples
    untimed = replace(aligned, senders=untimed_senders(config, 20), gap_samples=frame)
    slot = describe(wifi).frame_samples(wifi) // 2
    in_turn = tuple(
        replace(sender, offset_samples=turn * slot)
        for turn, sender in enumerate(senders_for(wifi, snr_db=30, rate_mbps=36, length_bytes=300))
    )
    wrong = {"modulation": "64qam"}
    table: dict[str, tuple[Scene, list[dict[str, Any]]]] = {
        "bench-top": (aligned, [wrong, {"doppler_hz": 6000}]),
        "bursts": (bursts(8, 3, 20), [wrong]),
        "untimed": (untimed, [wrong]),
        "802.11": (Scene(wifi, in_turn, OneRing(taps=6), gap_samples=2 * slot), [{"snr_db": 4}]),
        "massive": (massive().scene, []),
    }
    return {name: scene for name, scene in table.items() if name_filter in name}


def hopeless(session: Session) -> Iterator[Figure]:
    """three users over `sub`, at a third of the rate that the daemon takes flat out while all
    decode; the last is then made hopeless, and the others' packets are counted and timed. Sender
    and subscriber share the daemon's cores"""
    for name, (scene, troubles) in scenes(session.name_filter).items():
        if not troubles:
            continue
        session.say(f"{name}: flat out from ZeroMQ")
        clean = session.loop(Workload(name, scene))
        session.warm_up(clean)
        pace = from_zeromq(clean, "pull", session.effort.live_s, None).pace
        rate_hz = round(pace * scene.config.waveform.sample_rate_hz / _FACTOR)
        for trouble in troubles:
            *others, last = scene.senders
            troubled = replace(scene, senders=(*others, replace(last, **trouble)))
            loop = session.loop(Workload(name, troubled))
            loop.disregard(last.id)
            label = ", ".join([name, *(f"{key} {value}" for key, value in trouble.items())])
            session.say(f"{label}: {rounded(rate_hz / 1e6)} MS/s")
            trial = from_zeromq(loop, "sub", _HOPELESS_RUNS * session.effort.live_s, rate_hz)
            yield from judge_hopeless(label, loop, trial, rate_hz)


def judge_hopeless(label: str, loop: Loop, trial: Trial, rate_hz: float) -> Iterator[Figure]:
    status = trial.status
    sent = loop.frames_within(status.samples + status.samples_lost) * loop.senders
    note = f"{trial.delivered} of {sent} at {rounded(rate_hz / 1e6)} MS/s"
    note += f"; {status.retries_skipped} retries skipped in {status.frames} frames"
    share = Figure(label, "the others' packets", 100 * trial.delivered / sent, "%", note)
    yield share.against(Target(at_least=98))
    if not trial.delivered:
        return
    median_ms, slow_ms = 1e3 * np.percentile(trial.latencies_s, [50, 99])
    delay = Figure(label, "99th percentile", float(slow_ms), "ms", f"median {rounded(median_ms)}")
    yield delay.against(Target(at_most=150))
    readings = [reading for reading in trial.readings if 0 < reading.at_s < trial.due_s[-1]]
    if len(readings) < 2:
        return
    first, last = readings[0], readings[-1]
    busy = (last.workers_cpu_s - first.workers_cpu_s) / (last.at_s - first.at_s) / status.workers
    load = fmean(reading.status.load for reading in readings[1:])
    yield Figure(label, "load", load, note=f"the workers' processor time gives {rounded(busy)}")
    # Seen from outside: from the end of the newest frame that has come out, to now.
    times_s = np.array([reading.at_s for reading in readings])
    newest = np.maximum(np.searchsorted(trial.arrivals_s, times_s, side="right") - 1, 0)
    seen_ms = 1e3 * float(np.mean(times_s - trial.due_s[newest]))
    lag_ms = 1e3 * fmean(reading.status.lag_s for reading in readings)
    lag_ms *= (status.sample_rate_hz or rate_hz) / rate_hz  # where the standard fixes the rate
    yield Figure(label, "lag_s", lag_ms, "ms", f"the subscriber sees {rounded(seen_ms)}")


def overload(session: Session) -> Iterator[Figure]:
    """frames delivered in a second over `sub` at three times the daemon's limit, over the mean of
    those that it delivers flat out over `pull` before and after. Sender and subscriber have a core
    of their own, and the daemon has the rest"""
    own, *daemons = usable_cores()
    for name, (scene, _) in scenes(session.name_filter).items():
        if not daemons:
            yield skipped(name, "threefold", "it needs two cores")
            continue
        session.say(f"{name}: at its limit, and at {_FACTOR} times that")
        loop, seconds = session.loop(Workload(name, scene)), session.effort.live_s
        session.warm_up(loop)
        with on_cores([own]):
            before = from_zeromq(loop, "pull", seconds, None, daemons)
            limit_hz = before.pace * scene.config.waveform.sample_rate_hz
            trial = from_zeromq(loop, "sub", seconds, round(_FACTOR * limit_hz), daemons)
            after = from_zeromq(loop, "pull", seconds, None, daemons)
        limits = [_frames_per_s(each, seconds) for each in (before, after)]
        status, ratio = trial.status, _frames_per_s(trial, seconds) / (fmean(limits) or math.inf)
        offered = status.samples / seconds / limit_hz
        cost = _cpu_s_a_packet(trial) / fmean(map(_cpu_s_a_packet, (before, after)))
        note = (
            f"limit {rounded(limit_hz / 1e6)} MS/s, {' and '.join(map(rounded, limits))} frames/s; "
            f"received {rounded(offered)} times that, skipped "
            f"{status.samples_skipped / status.samples:.0%} of it, dropped {status.frames_dropped} "
            f"frames, lost {status.samples_lost} samples; a packet took {rounded(cost)} times the "
            "processor time"
        )
        figure = Figure(name, "threefold", 100 * ratio, "%", note)
        yield figure.against(Target(at_least=90), sound=offered >= _LEAST_OFFERED * _FACTOR)


def _frames_per_s(trial: Trial, seconds: float) -> float:
    """While the sender ran, after the first fifth, in which the ring fills."""
    first, last = np.searchsorted(trial.arrivals_s, [seconds / 5, seconds])
    return float(last - first) / (seconds * 4 / 5)


def _cpu_s_a_packet(trial: Trial) -> float:
    return sum(trial.status.seconds.values()) / max(trial.delivered, 1)
