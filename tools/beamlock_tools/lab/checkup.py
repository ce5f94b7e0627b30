"""What `doctor` looks for in a stretch of samples."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import msgspec
import numpy as np

import beamlock
from beamlock import Config, UserResult
from beamlock.antennas.calibration import load_calibration
from beamlock.dtypes import Doubles, Samples
from beamlock.service.sizing import core_count
from beamlock_tools.lab.alignment import whole_sample_lags

_WIDEST_CFO = 8.0
_DEAD_BELOW_DB = 20.0
_FAINT_DBFS = -65.0
_CLIPPED_SHARE = 1e-3
_WINDOW_INSTANTS = 256
_STEADY = 0.5
_COMFORTABLE_LOAD = 0.8


@dataclass(frozen=True)
class Finding:
    topic: str
    verdict: Literal["ok", "note", "problem"]
    text: str


def check_samples(stretches: list[Samples], config: Config, *, live: bool) -> Iterator[Finding]:
    samples = max(stretches, key=len)
    if not np.isfinite(samples).all():
        yield Finding("levels", "problem", "some samples are NaN or infinite: check their format")
        samples = np.nan_to_num(samples, posinf=0, neginf=0)
    levels_dbfs = 10 * np.log10(np.maximum(samples.var(axis=0).astype(np.float64), 1e-30))
    yield check_levels(levels_dbfs)
    yield check_dead_antennas(levels_dbfs)
    yield check_clipping(samples)
    heard = _listen(stretches, config)
    if config.array.antennas > 1:
        yield check_alignment(samples, config)
        yield check_coherence(samples, several_users=sum(map(bool, heard.values())) > 1)
    for user, results in heard.items():
        yield _judge_user(f"user {user}", results, config)
    yield check_speed(samples, config, live=live)


def _listed(antennas: object) -> str:
    numbers = np.flatnonzero(np.asarray(antennas)).tolist()
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    return f"antenna{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:8]))}{more}"


def check_levels(levels_dbfs: Doubles) -> Finding:
    low, middle, high = np.percentile(levels_dbfs, [0, 50, 100])
    text = f"median {middle:.1f} dBFS, from {low:.1f} to {high:.1f}"
    if middle < _FAINT_DBFS:
        return Finding("levels", "note", f"{text}: few bits of a converter; raise source.gain_db")
    return Finding("levels", "ok", text)


def check_dead_antennas(levels_dbfs: Doubles) -> Finding:
    dead = levels_dbfs < max(np.percentile(levels_dbfs, 75) - _DEAD_BELOW_DB, -250)
    if dead.any():
        return Finding("dead antennas", "problem", f"{_listed(dead)}: check the cable and the port")
    return Finding("dead antennas", "ok", "none")


def check_clipping(samples: Samples) -> Finding:
    """A rail shows as many values at the very extreme, wherever full scale may lie."""
    values = np.abs(samples.view(np.float32).reshape(len(samples), -1, 2))
    peaks = values.max(axis=(0, 2))[:, None]
    on_rail = np.sum(values >= 0.99 * peaks, axis=(0, 2))
    just_below = np.sum(values >= 0.9 * peaks, axis=(0, 2)) - on_rail
    share = on_rail / (2 * len(samples))
    # A signal of a few steps sits on its extremes too, but is nowhere near a rail.
    clipped = (share > _CLIPPED_SHARE) & (on_rail > just_below + 8) & (peaks[:, 0] > 0.05)
    if clipped.any():
        text = f"up to {share[clipped].max():.1%} of the values on {_listed(clipped)}"
        return Finding("clipping", "problem", f"{text}: lower source.gain_db")
    return Finding("clipping", "ok", f"none; the peak is {peaks.max():.2f} of full scale")


def check_alignment(samples: Samples, config: Config) -> Finding:
    if config.array.calibration:
        samples = load_calibration(config.array.calibration, config).apply(samples)
    part = samples[: max(4096, (1 << 20) // samples.shape[1])]
    lags = whole_sample_lags(part, config.waveform.frame_samples // 2)
    # Within the prefix, a lag may as well be another path being the strongest there.
    apart = np.abs(lags) > config.taps
    if apart.any():
        text = f"{_listed(apart)}: up to {np.abs(lags).max()} samples from the rest"
        return Finding("alignment", "problem", f"{text}; share a PPS, or run `beamlock calibrate`")
    return Finding("alignment", "ok", "no antenna is seen to lie more than a prefix from the rest")


def check_coherence(samples: Samples, *, several_users: bool) -> Finding:
    """Whether the phase between neighbours holds: |Σ r| / Σ |r| over short correlations r."""
    windows = samples[: len(samples) // _WINDOW_INSTANTS * _WINDOW_INSTANTS] - samples.mean(axis=0)
    windows = windows.reshape(-1, _WINDOW_INSTANTS, samples.shape[1])
    products = np.einsum("wna,wna->wa", windows[..., 1:], windows[..., :-1].conj())
    energies = (np.abs(windows) ** 2).sum(axis=1).astype(np.float64)
    related = np.abs(products) ** 2 > 12 / _WINDOW_INSTANTS * energies[:, 1:] * energies[:, :-1]
    judged = related.sum(axis=0) >= 4
    if not judged.any():
        return Finding("coherence", "note", "too little signal to tell: start a transmitter")
    products = (products * related)[:, judged]
    steadiness = np.ones(judged.size)
    steadiness[judged] = np.abs(products.sum(axis=0)) / np.abs(products).sum(axis=0)
    if (steadiness < _STEADY).any():
        return Finding(
            "coherence",
            "note" if several_users else "problem",  # users that come and go turn it too
            f"the phase from {_listed(steadiness < _STEADY)} to the next one drifts: give all "
            "radios one clock_source, and check with one user that stands still",
        )
    text = f"the phase holds between {judged.sum()} of {judged.size} neighbours"
    return Finding("coherence", "ok", text + ("" if judged.all() else "; the rest cannot be told"))


def _listen(stretches: list[Samples], config: Config) -> dict[int, list[UserResult]]:
    """Over the widest range of CFOs, to hear the users that the set-up would miss."""
    widest = msgspec.structs.replace(config.sync, method="joint", max_cfo=_WIDEST_CFO)
    receiver = beamlock.Receiver(msgspec.structs.replace(config, sync=widest))
    heard: dict[int, list[UserResult]] = {user.id: [] for user in config.users}
    for stretch in stretches:
        for frame in receiver.decode(stretch):
            for result in frame.users:
                heard[result.user].append(result)
    return heard


def _judge_user(topic: str, heard: list[UserResult], config: Config) -> Finding:
    if not heard:
        hertz = _WIDEST_CFO * config.waveform.carrier_spacing_hz
        return Finding(topic, "note", f"not heard: silent, or more than {hertz:.0f} Hz off")
    cfo = float(np.median([result.cfo for result in heard]))
    passed = sum(result.crc_ok for result in heard)
    text = f"{passed} of {len(heard)} packets, CFO {cfo:+z.2f}"
    for name, unit in (("snr_db", " dB"), ("doa_deg", "°")):
        if values := [value for result in heard if (value := getattr(result, name)) is not None]:
            text += f", {np.median(values):.1f}{unit}"
    if abs(cfo) > config.sync.max_cfo:
        needed = min(_WIDEST_CFO, np.ceil(2 * abs(cfo) + 0.5) / 2)
        return Finding(topic, "problem", f"{text}: beyond sync.max_cfo; raise that to {needed:g}")
    if passed < len(heard) / 2:
        return Finding(
            topic, "problem", f"{text}: check its modulation and code, or raise its power"
        )
    return Finding(topic, "ok", text)


def check_speed(samples: Samples, config: Config, *, live: bool) -> Finding:
    """Times the receiver on these samples, so the answer holds for this much traffic."""
    receiver = beamlock.Receiver(config)
    receiver.decode(samples)  # loads the kernels that these samples need
    started_s = time.process_time()
    receiver.decode(samples)
    needed = (time.process_time() - started_s) * config.waveform.sample_rate_hz / len(samples)
    usable = min(core_count(), (config.workers.count or 1 << 16) + 1)
    text = f"decoding this traffic takes {needed:.2f} of {usable} cores"
    if needed <= _COMFORTABLE_LOAD * usable:
        return Finding("speed", "ok", text)
    outcome = "frames will be dropped" if live else "slower than real time"
    return Finding(
        "speed",
        "problem" if live else "note",
        f"{text}: {outcome}; lower the sample rate, or use fewer antennas or more cores",
    )
