"""Scenes in which something fails to decode, each beside the same air without the trouble."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from beamlock import Config
from beamlock_tools.simulator import (
    Bluetooth,
    LineOfSight,
    OneRing,
    Scene,
    Sender,
    Tone,
    bench_top_config,
    paper_config,
    senders_for,
)
from beamlock_tools.simulator.presets import untimed_senders
from beamlock_tools.simulator.wifi import wifi_config

_FRAMES = 8
_CFO = (-0.4, 0.4)
# So far above an SNR at which some CRCs fail, none does.
_CLEAR_DB = 15
_WIFI_CHANNEL = OneRing(taps=6)
_WIFI_DEG = 60.0
_UNLISTED_DEG = (120.0, 90.0, 30.0, 150.0)
# Frames that last nearly 200 µs, slow and fast; and frames of any rate, most of them short.
_SLOW: dict[str, Any] = {"rate_mbps": 12, "length_bytes": 250}
_FAST: dict[str, Any] = {"rate_mbps": 36, "length_bytes": 750}
_MIXED: dict[str, Any] = {}


class Pair(NamedTuple):
    """A scene with a trouble, and the same without it."""

    troubled: Scene
    clean: Scene


def trouble_scenes() -> dict[str, list[Pair]]:
    """Each kind of trouble by name, in several set-ups. Each pair has a seed of its own."""
    kinds = {
        "wrong modulation": _wrong_modulation(is_untimed=False),
        "wrong modulation, untimed": _wrong_modulation(is_untimed=True),
        "one user too fast": _too_fast(),
        "some CRCs fail": _marginal(),
        "802.11, one unlisted": _unlisted(1, (2, 4, 4, 8)),
        "802.11, four unlisted": _unlisted(4, (8, 8, 8, 16)),
        "802.11, tone": _tones(),
        "802.11, loud Bluetooth": _bluetooth(),
    }
    return {
        name: [
            Pair(replace(troubled, seed=seed), replace(clean, seed=seed))
            for seed, (troubled, clean) in enumerate(pairs)
        ]
        for name, pairs in kinds.items()
    }


def _aligned(config: Config, snr_db: float) -> Scene:
    senders = senders_for(config, snr_db=snr_db, cfo=_CFO)
    return Scene(config, senders, frames=_FRAMES, motion="redraw", gap_samples=(0, 300))


def _last_sender_changed(clean: Scene, **changes: Any) -> Pair:
    *others, last = clean.senders
    return Pair(replace(clean, senders=(*others, replace(last, **changes))), clean)


def _wrong_modulation(*, is_untimed: bool) -> Iterator[Pair]:
    for antennas, snr_db, code, configured, sent in (
        (8, 20, "conv", "16qam", "64qam"),
        (8, 30, "conv", "64qam", "16qam"),
        (4, 20, "conv", "qpsk", "16qam"),
        (16, 12, "conv", "16qam", "qpsk"),
        (16, 15, "ldpc", "16qam", "64qam"),
        (32, 20, "none", "16qam", "64qam"),
    ):
        config = bench_top_config(3, antennas, user={"modulation": configured, "code": code})
        clean = _aligned(config, snr_db)
        if is_untimed:
            senders = untimed_senders(config, snr_db)
            clean = replace(clean, senders=senders, gap_samples=config.waveform.frame_samples)
        yield _last_sender_changed(clean, modulation=sent)


def _too_fast() -> Iterator[Pair]:
    for config, snr_db, doppler_hz in (
        (bench_top_config(3, 8), 20, 2400),
        (bench_top_config(3, 8), 20, 6000),
        (bench_top_config(4, 16), 15, 3600),
        (bench_top_config(4, 16, user={"code": "ldpc"}), 15, 8000),
        (bench_top_config(3, 16, user={"code": "none"}), 25, 1800),
        (paper_config(4, 64), 15, 1000),
    ):
        yield _last_sender_changed(_aligned(config, snr_db), doppler_hz=doppler_hz)


def _marginal() -> Iterator[Pair]:
    for config, snrs_db in (
        (bench_top_config(1, 2), (5, 7)),
        (bench_top_config(4, 16), (-3, -2, -1)),
        (bench_top_config(2, 8, user={"modulation": "64qam"}), (5,)),
        (bench_top_config(4, 16, user={"code": "ldpc"}), (-4,)),
        (bench_top_config(4, 16, user={"code": "none"}), (8, 11)),
        (paper_config(4, 128), (-2,)),
    ):
        for snr_db in snrs_db:
            yield Pair(_aligned(config, snr_db), _aligned(config, snr_db + _CLEAR_DB))


def _wifi(antennas: int, snr_db: float, frames: dict[str, Any]) -> Scene:
    sender = Sender(1, _WIFI_DEG, snr_db, _CFO, **frames)
    config = wifi_config(1, antennas)
    return Scene(config, (sender,), _WIFI_CHANNEL, _FRAMES, "redraw", gap_samples=(300, 1500))


def _unlisted(count: int, antenna_counts: tuple[int, ...]) -> Iterator[Pair]:
    # Our SNR, theirs, everyone's frames, and the latest that theirs begin: within ours.
    cases = (
        (25, (20, 30), _SLOW, 3000),
        (25, (20, 30), _MIXED, 500),
        (25, (10, 20), _FAST, 3000),
        (15, (15, 25), _SLOW, 3000),
    )
    for antennas, (snr_db, theirs_db, frames, latest) in zip(antenna_counts, cases, strict=True):
        clean = _wifi(antennas, snr_db, frames)
        clean = replace(clean, gap_samples=(latest, latest + 1000))
        others = [
            Sender(100 + index, doa_deg, theirs_db, _CFO, offset_samples=(100, latest), **frames)
            for index, doa_deg in enumerate(_UNLISTED_DEG[:count])
        ]
        yield Pair(replace(clean, senders=(*clean.senders, *others)), clean)


def _tones() -> Iterator[Pair]:
    # The short training's own carriers lie on the multiples of 1.25 MHz.
    for snr_db, tone_mhz, over_frames_db, frames in (
        (25, 1.25, -10, _MIXED),
        (30, -2.5, -10, _SLOW),
        (20, 5.0, -10, _SLOW),
        (30, 6.0, -10, _FAST),
        (25, -3.75, -22, _MIXED),
        (25, 0.4, 0, _MIXED),
        (20, -7.1, 15, _SLOW),
    ):
        for antennas in (1, 4):
            clean = _wifi(antennas, snr_db, frames)
            carrier = 1e6 * tone_mhz / clean.config.waveform.carrier_spacing_hz
            tone = Tone(carrier, snr_db + over_frames_db, doa_deg=110)
            yield Pair(replace(clean, tones=(tone,)), clean)


def _bluetooth() -> Iterator[Pair]:
    for antennas, snr_db, over_frames_db, frames, channel in (
        (2, 25, 10, _SLOW, LineOfSight()),
        (2, 25, 10, _SLOW, _WIFI_CHANNEL),
        (4, 25, 10, _MIXED, _WIFI_CHANNEL),
        (4, 20, 20, _FAST, LineOfSight()),
        (1, 25, 10, _SLOW, LineOfSight()),
    ):
        clean = _wifi(antennas, snr_db, frames)
        device = Bluetooth(snr_db + over_frames_db, 110, channel)
        yield Pair(replace(clean, bluetooth=(device,)), clean)
