"""Users who share no clock: each starts anywhere within a frame's length."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from beamlock import Config
from beamlock_tools.accuracy.lab_rows import SITES, through_channels
from beamlock_tools.accuracy.row import Row
from beamlock_tools.simulator import Scene, bench_top_config
from beamlock_tools.simulator.presets import untimed_senders
from beamlock_tools.simulator.scene import Span


def untimed_scene(
    config: Config, least_snr_db: float, doa_deg: Sequence[Span] | None = None, **sender: Any
) -> Scene:
    """Each round of frames ends before the next begins."""
    frame = config.waveform.frame_samples
    senders = untimed_senders(config, least_snr_db, doa_deg, **sender)
    return Scene(config, senders, motion="redraw", gap_samples=(frame, frame + 300))


def untimed_rows(data: Path | None) -> Iterator[Row]:
    def row(name: str, description: str, scenes: list[Scene], least: float) -> Row:
        return Row(f"untimed-{name}", description, scenes, min_delivery=least)

    four = bench_top_config()
    apart = untimed_scene(four, 10)
    yield row("apart", "4 users, 16 antennas, 10 dB", [apart], 0.98)
    close = untimed_scene(four, 10, offset_samples=(0, four.waveform.block_samples))
    yield row("block", "the same, all starting within one block", [close], 0.98)
    late = untimed_scene(four, 10, offset_samples=(0, 2 * four.taps))
    yield row("prefix", "the same, within two prefixes", [late], 0.98)
    endless = replace(apart, gap_samples=0, motion="drift", drift_frames=50)
    yield row("endless", "the same, all sending without pause", [endless], 0.98)
    some = untimed_scene(four, 10, activity=0.5)
    yield row(
        "silent", "the same, each silent half of the time", [replace(some, gap_samples=0)], 0.98
    )

    scene = untimed_scene(bench_top_config(array={"geometry": "unknown"}), 10)
    scenes = through_channels(data, "leuven_measured.npz", scene)
    yield row("measured", "4 users, 16 antennas, 10 dB", scenes, 0.98)
    scene = untimed_scene(bench_top_config(2, 2, user={"modulation": "qpsk"}), 15, [60, 120])
    yield row("two", "2 users, 2 antennas, QPSK, 15 dB", [scene], 0.95)
    yield row(
        "eight", "8 users, 32 antennas, 10 dB", [untimed_scene(bench_top_config(8, 32), 10)], 0.95
    )
    scene = untimed_scene(bench_top_config(4, 64), 5)
    scenes = through_channels(data, "new_york_rays.npz", scene, SITES)
    yield row("ray-traced", "4 users, 64 antennas, 5 dB", scenes, 0.9)
