"""The two set-ups that most scenes start from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from beamlock import Config, parse_config
from beamlock.standards import describe
from beamlock.standards.description import Description
from beamlock_tools.simulator.scene import Sender, Span

FOUR_APART_DEG = (30.0, 60.0, 120.0, 150.0)

_BENCH_TOP_WAVEFORM = {
    "sample_rate_hz": 10e6,
    "fft_size": 256,
    "cyclic_prefix": 16,
    "guard_carriers": 24,
    "dc_null": True,
    "pilot_spacing": 13,
}

Table = dict[str, Any]


def _config(users: int, defaults: dict[str, Table], changes: dict[str, Table]) -> Config:
    tables = {name: defaults.get(name, {}) | changes.get(name, {}) for name in defaults | changes}
    user = tables.pop("user", {})
    return parse_config(tables | {"users": [{"id": index} | user for index in range(users)]})


def paper_config(users: int = 4, antennas: int = 128, **tables: Table) -> Config:
    """N = 64, prefix 9, uncoded 16-QAM. `tables` change keys; `user` changes every user."""
    defaults: dict[str, Table] = {
        "waveform": {"sample_rate_hz": 1e6},
        "array": {"antennas": antennas},
    }
    return _config(users, defaults, tables)


def bench_top_config(users: int = 4, antennas: int = 16, **tables: Table) -> Config:
    """N = 256, prefix 16, guard carriers, pilots, coded 16-QAM. `tables` as in `paper_config`."""
    defaults: dict[str, Table] = {
        "waveform": _BENCH_TOP_WAVEFORM,
        "array": {"antennas": antennas},
        "user": {"code": "conv"},
    }
    return _config(users, defaults, tables)


def spread_angles_deg(users: int) -> Sequence[Span]:
    """From 30° to 150°: the paper's angles for four users, else evenly spaced."""
    return FOUR_APART_DEG if users == 4 else np.linspace(30, 150, users).tolist()


def senders_for(
    config: Config, doa_deg: Sequence[Span] | None = None, **common: Any
) -> tuple[Sender, ...]:
    """A sender for each configured user, by default spread from 30° to 150°."""
    if doa_deg is None:
        doa_deg = spread_angles_deg(len(config.users))
    return tuple(
        Sender(user.id, angle, **common) for user, angle in zip(config.users, doa_deg, strict=True)
    )


def untimed_senders(
    config: Config, least_snr_db: float, doa_deg: Sequence[Span] | None = None, **common: Any
) -> tuple[Sender, ...]:
    """Each with its own clock, up to 10 dB above that SNR, and anywhere within a frame's length."""
    usual = {
        "snr_db": (least_snr_db, least_snr_db + 10),
        "cfo": (-0.4, 0.4),
        "clock_ppm": (-10, 10),
    }
    usual["offset_samples"] = (0, describe(config).frame_samples(config))
    return senders_for(config, doa_deg, **usual | common)


def example_config(
    standard: Description, users: int, antennas: int, **tables: dict[str, Any]
) -> Config:
    """The standard's own example, with the keys in `tables` changed."""
    usual = standard.example(users) | {"array": {"antennas": antennas}}
    return parse_config(usual | {name: usual.get(name, {}) | tables[name] for name in tables})
