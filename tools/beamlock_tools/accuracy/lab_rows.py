"""The bench-top waveform, coded, through what a lab does to a signal."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from beamlock import Config
from beamlock.config import Array, User
from beamlock_tools.accuracy.row import Row
from beamlock_tools.simulator import (
    Frontend,
    Scene,
    Sender,
    Tone,
    bench_top_config,
    load_channel,
    paper_config,
    senders_for,
)
from beamlock_tools.simulator.scene import Span

_CHEAP_OSCILLATOR: dict[str, Any] = {"clock_ppm": (-20, 20), "phase_noise_deg": 2}
_CHEAP_RADIOS = Frontend(gain_spread_db=3, noise_spread_db=3, dead_antennas=(5,), dc_db=10, bits=8)
_MIXED_USERS = (
    User(0, "qpsk", "none"),
    User(1, "64qam", "conv"),
    User(2, "16qam", "conv"),
    User(3, "qpsk", "conv"),
)
SITES = ("site1", "site2", "site3")
_STRANGER = Sender(999, doa_deg=(20, 160), snr_db=(5, 30), cfo=(-0.4, 0.4))


def lab_scene(
    config: Config | None = None, doa_deg: Sequence[Span] | None = None, **sender: Any
) -> Scene:
    """By default 4 users apart at 15 dB on 16 antennas, all drawn anew for every frame."""
    config = config or bench_top_config()
    senders = senders_for(config, doa_deg, **{"snr_db": 15, "cfo": (-0.4, 0.4)} | sender)
    return Scene(config, senders, frames=200, motion="redraw", gap_samples=(0, 300))


def through_channels(
    data: Path | None, file: str, scene: Scene, arrays: Sequence[str | None] = (None,)
) -> list[Scene]:
    return [
        replace(scene, channel=load_channel(data / file, array), seed=index)
        for index, array in enumerate(arrays)
        if data
    ]


def estimate_rows(data: Path | None) -> Iterator[Row]:
    """The published channels against the true ones, at 10 dB."""

    def scene(antennas: int, geometry: str) -> Scene:
        config = bench_top_config(
            4, antennas, array={"geometry": geometry}, publish={"channels": True}
        )
        return lab_scene(config, snr_db=10)

    for name, antennas, scenes in (
        ("one-ring", 16, [scene(16, "ula")]),
        ("measured", 16, through_channels(data, "leuven_measured.npz", scene(16, "unknown"))),
        ("ray-traced", 64, through_channels(data, "new_york_rays.npz", scene(64, "ula"), SITES)),
    ):
        description = f"4 users, {antennas} antennas, 10 dB"
        yield Row(f"estimate-{name}", description, scenes, max_channel_error_db=-27)


def channel_rows(data: Path | None) -> Iterator[Row]:
    """`data` holds leuven_measured.npz, new_york_rays.npz and cdl/CDL-A.json to CDL-E.json."""
    through = partial(through_channels, data)
    for name, description, snr_db, geometry, modulation in (
        ("measured", "5 dB", 5, "unknown", "16qam"),
        ("measured-64qam", "64-QAM, 15 dB", 15, "unknown", "64qam"),
        ("measured-as-ula", "called a ULA, 10 dB", 10, "ula", "16qam"),
    ):
        config = bench_top_config(array={"geometry": geometry}, user={"modulation": modulation})
        scenes = through("leuven_measured.npz", lab_scene(config, snr_db=snr_db))
        yield Row(name, f"4 users, 16 antennas, {description}", scenes, min_delivery=0.98)

    scene = lab_scene(bench_top_config(4, 64), snr_db=(5, 15), delay_samples=(0, 2))
    scenes = through("new_york_rays.npz", scene, SITES)
    yield Row("ray-traced", "4 users, 64 antennas, 5 to 15 dB", scenes, min_delivery=0.95)

    scene = lab_scene(bench_top_config(6, 32), [(30, 150)] * 6, snr_db=10, delay_samples=(0, 2))
    for letter in "ABCDE":
        scenes = through(f"cdl/CDL-{letter}.json", scene)
        yield Row(f"cdl-{letter.lower()}", "6 users, 32 antennas, 10 dB", scenes, min_delivery=0.98)

    scene = lab_scene(
        bench_top_config(3, waveform={"data_blocks": 60}, sync={"max_cfo": 3}),
        [(30, 60), (75, 105), (120, 150)],
        snr_db=(12, 22),
        cfo=(-3, 3),
        delay_samples=(0, 4),
        activity=0.7,
        **_CHEAP_OSCILLATOR,
    )
    yield Row(
        "cheap-radios",
        "3 users come and go, 12 to 22 dB, 60 blocks, CFOs ±3, ±20 ppm, 2° a block, DC",
        [replace(scene, frontend=Frontend(dc_db=10))],
        min_delivery=0.98,
    )


def impairment_rows() -> Iterator[Row]:
    def row(name: str, description: str, scene: Scene, **changes: Any) -> Row:
        return Row(name, description, [replace(scene, **changes)], min_delivery=0.98)

    plain = lab_scene()
    yield row("plain", "4 users apart, 16 antennas, 15 dB", plain)
    yield row("no-gap", "frames back to back", plain, gap_samples=0, lead_samples=0, tail_samples=0)
    yield row("delays", "first paths 0 to 7 samples late", lab_scene(delay_samples=(0, 7)))
    scene = lab_scene(bench_top_config(sync={"max_cfo": 8}), cfo=(-8, 8))
    yield row("whole-carriers", "CFOs to ±8 carriers", scene)
    config = bench_top_config(waveform={"data_blocks": 300})
    scene = lab_scene(config, delay_samples=(2, 4), **_CHEAP_OSCILLATOR)
    yield row("long-frames", "300 blocks, ±20 ppm, 2° a block", scene, frames=50)
    yield row("come-and-go", "each user sends in half the frames", lab_scene(activity=0.5))
    yield row("near-far", "64 antennas, 30 dB at 2° from 10 dB, coming and going", _near_far())
    mixed = msgspec.structs.replace(plain.config, users=_MIXED_USERS)
    yield row("mixed", "QPSK to 64-QAM, with and without code", lab_scene(mixed, snr_db=20))
    for name, description, frontend in (
        ("dc", "DC 20 dB over the noise", Frontend(dc_db=20)),
        ("unequal-gains", "gains ±6 dB, noise ±6 dB", Frontend(6, 6)),
        ("dead-antenna", "antenna 5 gives zeros", Frontend(dead_antennas=(5,))),
        ("8-bit", "8-bit samples, 20 dB under full scale", Frontend(bits=8)),
        ("uncalibrated", "a ULA with random phases and gains", Frontend(3, phase_spread_deg=180)),
    ):
        yield row(name, description, plain, frontend=frontend)
    clipped = row(
        "clipping", "7 dB under full scale", plain, frontend=Frontend(level_dbfs=-7, bits=8)
    )
    yield replace(clipped, must_report_clipping=True)
    yield row(
        "unknown-geometry",
        "random phases, antennas up to 3 samples late",
        lab_scene(bench_top_config(array={"geometry": "unknown"})),
        frontend=Frontend(3, phase_spread_deg=180, max_delay_samples=3),
    )
    for spacing in (0.3, 0.8):
        scene = lab_scene(_with_array(Array(32, spacing_wavelengths=spacing)))
        yield row(f"spacing@{spacing}", f"32 antennas, {spacing} waves apart", scene)
    yield row("noise-steps", "the noise steps by 10 dB", lab_scene(snr_db=22), noise_step_db=10)
    yield row("tone", "a tone as strong as a user", plain, tones=(Tone(37.3, 15, 100),))
    stranger = replace(_STRANGER, doa_deg=90, snr_db=15)
    scene = lab_scene(activity=0.7)
    yield row("stranger", "a fifth, unconfigured user", scene, senders=(*scene.senders, stranger))
    yield row(
        "one-antenna", "1 user, 1 antenna, 25 dB", lab_scene(bench_top_config(1, 1), snr_db=25)
    )
    yield Row("crowded", "4 users, 2 antennas", [lab_scene(_with_array(Array(2)))], is_limit=True)
    yield row("everything", "all these faults at once, 32 antennas", _everything())


def _with_array(array: Array) -> Config:
    """Not parsed, because parsing warns of such arrays even when their rows are not run."""
    return msgspec.structs.replace(bench_top_config(), array=array)


def _near_far() -> Scene:
    scene = lab_scene(bench_top_config(4, 64), (60, 62, 120, 122), snr_db=10, activity=0.7)
    senders = [replace(sender, snr_db=30 - 20 * (sender.id % 2)) for sender in scene.senders]
    return replace(scene, senders=tuple(senders))


def _everything() -> Scene:
    config = bench_top_config(4, 32, waveform={"data_blocks": 60}, sync={"max_cfo": 3})
    scene = lab_scene(
        msgspec.structs.replace(config, users=_MIXED_USERS),
        (60, 120, 150, 62),
        cfo=(-3, 3),
        delay_samples=(0, 4),
        activity=0.7,
        **_CHEAP_OSCILLATOR,
    )
    senders = [
        replace(sender, snr_db=snr_db)
        for sender, snr_db in zip(scene.senders, (35, 25, 15, 15), strict=True)
    ]
    return replace(
        scene,
        senders=(*senders, replace(_STRANGER, doa_deg=90, snr_db=10, activity=0.3)),
        frontend=replace(_CHEAP_RADIOS, phase_spread_deg=180, level_dbfs=-12),
        tones=(Tone(37.3, 0, 100),),
        noise_step_db=3,
        lead_samples=-5000,
        frames=100,
    )


def quiet_rows() -> Iterator[Row]:
    """No configured user begins a frame in these."""
    for prefix, config in (("", bench_top_config()), ("paper-", paper_config())):
        waveform = config.waveform
        empty = Scene(config, (), frames=4_000_000 // waveform.frame_samples)
        edge = waveform.fft_size // 2 - waveform.guard_carriers
        tones = (Tone(edge - 0.3, 30, 60), Tone(-edge - 1.5, 20, 130), Tone(7, 0, 90))
        yield Row(f"{prefix}noise", "white noise", [empty])
        stepping = replace(empty, noise_step_db=30, noise_step_samples=1777, frontend=_CHEAP_RADIOS)
        yield Row(f"{prefix}noise-and-steps", "30 dB steps, DC, 8 bits, unequal gains", [stepping])
        yield Row(
            f"{prefix}tones", "three tones, two at the band's edges", [replace(empty, tones=tones)]
        )
        strangers = tuple(replace(_STRANGER, id=1000 + index, activity=0.5) for index in range(4))
        busy = replace(empty, senders=strangers, motion="redraw", gap_samples=(0, 300), frames=500)
        yield Row(f"{prefix}strangers", "four unconfigured users, 5 to 30 dB", [busy])
        last_cut = waveform.frame_samples - waveform.block_samples
        cuts = range(waveform.block_samples, last_cut, waveform.block_samples // 3 + 1)
        scene = replace(lab_scene(config, snr_db=25), frames=1)
        scenes = [replace(scene, lead_samples=-cut, seed=cut) for cut in cuts]
        yield Row(f"{prefix}joined-midway", "frames without their training block", scenes)
