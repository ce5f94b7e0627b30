"""The table `angles`: bearings and arrival times beside the simulator's truth."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beamlock import Receiver, UserResult
from beamlock.antennas.shapes import stated_shape
from beamlock_tools.accuracy.angle_baselines import angle_bound_deg, first_ray, music_doa_deg
from beamlock_tools.simulator import (
    Echo,
    Frontend,
    LineOfSight,
    Scene,
    Sender,
    Simulation,
    UserTruth,
    bench_top_config,
    load_channel,
)

TABLE = "angles"
COLUMNS = ("doa", "elevation", "direct", "direct, side sure", "MUSIC", "bound", "arrival")
_FRAMES = 200
_PUBLISH = {"paths": True, "channels": True}
_ECHO = Echo((0.3, 5), (-10, 3), (10, 170))
_FRACTION = (0.0, 3.0)
_SHAPE_LIMITS = {"doa": 1.0, "elevation": 1.0}
_PATH_LIMITS = {"direct": 0.5, "arrival": 0.1}

Errors = dict[str, list[float]]
"""By column: degrees, or samples for `arrival`."""


class AngleRow(NamedTuple):
    name: str
    description: str
    scenes: list[Scene]
    most_rms: dict[str, float]


def _scene(antennas: int, array: dict[str, Any], senders: list[Sender], channel: Any) -> Scene:
    config = bench_top_config(len(senders), antennas, array=array, publish=_PUBLISH)
    return Scene(config, tuple(senders), channel, _FRAMES, gap_samples=300, motion="redraw")


def _shape_rows() -> Iterator[AngleRow]:
    def row(name: str, text: str, antennas: int, array: Any, *bearings: Any) -> AngleRow:
        senders = [
            Sender(user, doa, 15, (-0.4, 0.4), delay_samples=_FRACTION, elevation_deg=up)
            for user, (doa, up) in enumerate(bearings)
        ]
        scene = _scene(antennas, array, senders, LineOfSight())
        return AngleRow(name, f"{text}, 15 dB", [scene], _SHAPE_LIMITS)

    circle = {"geometry": "uca", "radius_wavelengths": 0.4}
    panel = {"geometry": "ura", "columns": 8}
    places = np.random.default_rng(0).uniform(-1, 1, (12, 3)).tolist()
    anywhere = {"geometry": "custom", "positions_wavelengths": places}
    yield row("circle", "5 antennas, 10° to 60° up", 5, circle, ((0, 360), (10, 60)))
    yield row("panel", "4 × 8, 2 users", 32, panel, ((20, 80), (-60, 60)), ((100, 160), (-60, 60)))
    yield row("stacked", "4 × 8, 2 users at one azimuth", 32, panel, (70, (-40, -5)), (70, (5, 40)))
    halves = (((0, 170), (-60, 60)), ((180, 350), (-60, 60)))
    yield row("scattered", "12 antennas in a cube, 2 users", 12, anywhere, *halves)


def angle_rows(data: Path | None = None) -> Iterator[AngleRow]:
    yield from _shape_rows()
    sender = Sender(0, (20, 160), 10, (-0.4, 0.4), delay_samples=_FRACTION)
    for antennas in (4, 8, 16):
        scenes = [_scene(antennas, {}, [sender], LineOfSight((_ECHO,) * n)) for n in (1, 2, 3)]
        text = f"line of {antennas}, 1 to 3 echoes, 10 dB"
        yield AngleRow(f"echoes-{antennas}", text, scenes, _PATH_LIMITS)
    known = Sender(1, 70, 15, delay_samples=_FRACTION)
    scene = _scene(
        8, {"reference_user": 1, "reference_doa_deg": 70}, [sender, known], LineOfSight()
    )
    errors = Frontend(phase_spread_deg=180, gain_spread_db=3, max_delay_samples=2)
    text = "line of 8, random phases, 10 dB"
    yield AngleRow("reference", text, [replace(scene, frontend=errors)], {"doa": 1.0})
    for antennas in (8, 16):
        file = data / "new_york_rays.npz" if data else None
        sites = [load_channel(file, f"site{n}") for n in (1, 2, 3)] if file else []
        scenes = [_scene(antennas, {}, [sender], site) for site in sites]
        yield AngleRow(f"traced-{antennas}", f"line of {antennas}, ray-traced, 10 dB", scenes, {})


def measure_angles(row: AngleRow, frames: int | None = None, seed: int = 0) -> Errors:
    """An angle that is missing counts as 180° off. Users that go unheard are left out."""
    errors: Errors = defaultdict(list)
    for index, scene in enumerate(row.scenes):
        scene = replace(scene, frames=frames or scene.frames, seed=100 * seed + index)
        samples, truths = Simulation(scene).capture()
        starts = np.array([truth.start for truth in truths])
        for frame in Receiver(scene.config, paths=True, channels=True).decode(samples):
            sent = {one.user: one for one in truths[np.abs(starts - frame.sample).argmin()].users}
            for result in frame.users:
                if result.user != scene.config.array.reference_user:
                    for column, error in _errors(result, sent[result.user], scene):
                        errors[column].append(error)
    return errors


def _errors(result: UserResult, truth: UserTruth, scene: Scene) -> Iterator[tuple[str, float]]:
    assert truth.rays is not None
    assert result.channel is not None
    rays, config = truth.rays, scene.config
    shape, first = stated_shape(config.array), first_ray(rays)
    doa_deg, up_deg = shape.bearing_of(rays.azimuth_deg[first], rays.elevation_deg[first])

    def off(found_deg: float | None, true_deg: float = doa_deg) -> float:
        return 180.0 if found_deg is None else abs((found_deg - true_deg + 180) % 360 - 180)

    yield "doa", off(result.doa_deg)
    yield "direct", off(result.direct_doa_deg)
    if not result.side_uncertain:
        yield "direct, side sure", off(result.direct_doa_deg)
    if up_deg is not None:
        yield "elevation", off(result.elevation_deg, up_deg)
    if config.array.reference_user is None:  # else it includes the median antenna's delay
        arrival = truth.start + truth.delay_samples + rays.delay_samples[first]
        yield "arrival", math.inf if result.arrival is None else abs(result.arrival - arrival)
    if spacing := shape.line_spacing_wavelengths:
        yield "MUSIC", off(music_doa_deg(result.channel, spacing))
        yield "bound", angle_bound_deg(rays, config, truth.snr_db)


def rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def misses(row: AngleRow, errors: Errors) -> list[str]:
    return [column for column, most in row.most_rms.items() if not rms(errors[column]) <= most]


def print_angle_table(data: Path | None, frames: int | None, seed: int) -> bool:
    """Returns whether every row met its targets."""
    print("\nErrors against the first path, as rms / median: degrees, and samples for arrival.\n")
    print(f"| {TABLE} | scene | heard | side sure | {' | '.join(COLUMNS)} | targets |")
    print("|---" * (len(COLUMNS) + 5) + "|")
    all_met = True
    for row in angle_rows(data):
        errors = measure_angles(row, frames, seed)
        missed = misses(row, errors)
        all_met &= not missed
        cells = [
            f"{rms(errors[name]):.3f} / {np.median(errors[name]):.3f}" if errors[name] else "-"
            for name in COLUMNS
        ]
        verdict = f"MISSED: {', '.join(missed)}" if missed else "met" if row.most_rms else "none"
        counts = (str(len(errors[name])) for name in ("doa", "direct, side sure"))
        cells = [row.name, row.description, *counts, *cells]
        print(f"| {' | '.join(cells)} | {verdict if row.scenes else 'needs --data'} |", flush=True)
    return all_met
