"""Checks of the converters, of the array, and of this machine."""

import time
from collections.abc import Iterable, Iterator

import numpy as np

import beamlock
from beamlock import Config, UserResult
from beamlock.antennas.calibration import load_calibration
from beamlock.antennas.wiring import WiringCheck
from beamlock.cores import core_count
from beamlock.dtypes import Doubles, Samples
from beamlock.standards import describe
from beamlock_tools.doctor.disturbances import decibels
from beamlock_tools.doctor.finding import Finding, name_antennas
from beamlock_tools.lab.alignment import whole_sample_lags

_DEAD_BELOW_DB = 20.0  # fading and unequal gains stay within this
_ZEROS_DBFS = -250.0
_FAINT_DBFS = -65.0  # about one step of a 12-bit converter
_CLIPPED_SHARE = 1e-3  # costs about 35 dB of SINR at most, which 256-QAM begins to feel
_ON_RAIL, _NEAR_RAIL = 0.99, 0.9  # of the peak; an unclipped signal has more values in the second
_RAIL_SURPLUS = 8  # values, which chance does not give
_LOWEST_RAIL = 0.05  # a 12-bit converter's, stored in 16 bits, is 1/16
_ALIGNMENT_VALUES, _LEAST_ALIGNMENT_INSTANTS = 1 << 20, 4096
_WINDOW_INSTANTS = 256  # shorter than a frame, so that a channel holds within it
_RELATED = 12  # times the squared correlation of noise, which gets there once in 1e5 windows
_LEAST_WINDOWS = 4
_STEADY = 0.5  # a phase that wanders evenly over ±110° gives this
_TIMED_VALUES = 1 << 22  # enough to time, and quick even at the slowest
_COMFORTABLE_LOAD = 0.8  # the rest is for reading and publishing


def check_converters(samples: Samples) -> Iterator[Finding]:
    levels_dbfs = decibels(samples.var(axis=0).astype(np.float64))
    yield check_levels(levels_dbfs)
    yield check_dead_antennas(levels_dbfs)
    yield check_clipping(samples)


def check_levels(levels_dbfs: Doubles) -> Finding:
    low, middle, high = np.percentile(levels_dbfs, [0, 50, 100])
    text = f"median {middle:.1f} dBFS, from {low:.1f} to {high:.1f}"
    if middle < _FAINT_DBFS:
        return Finding("levels", "note", f"{text}: few bits of a converter; raise source.gain_db")
    return Finding("levels", "ok", text)


def check_dead_antennas(levels_dbfs: Doubles) -> Finding:
    dead = levels_dbfs < max(np.percentile(levels_dbfs, 75) - _DEAD_BELOW_DB, _ZEROS_DBFS)
    if dead.any():
        return Finding(
            "dead antennas", "problem", f"{name_antennas(dead)}: check the cable and the port"
        )
    return Finding("dead antennas", "ok", "none")


def check_clipping(samples: Samples) -> Finding:
    """A rail shows as many values at the very extreme, wherever full scale may lie."""
    values = np.abs(samples.view(np.float32).reshape(len(samples), -1, 2))
    peaks = values.max(axis=(0, 2))[:, None]
    on_rail = np.sum(values >= _ON_RAIL * peaks, axis=(0, 2))
    just_below = np.sum(values >= _NEAR_RAIL * peaks, axis=(0, 2)) - on_rail
    share = on_rail / (2 * len(samples))
    # A signal of a few steps sits on its extremes too, but is nowhere near a rail.
    clipped = (share > _CLIPPED_SHARE) & (on_rail > just_below + _RAIL_SURPLUS)
    clipped &= peaks[:, 0] > _LOWEST_RAIL
    if clipped.any():
        text = f"up to {share[clipped].max():.1%} of the values on {name_antennas(clipped)}"
        return Finding("clipping", "problem", f"{text}: lower source.gain_db")
    return Finding("clipping", "ok", f"none; the peak is {peaks.max():.2f} of full scale")


def check_alignment(samples: Samples, config: Config) -> Finding:
    if config.array.calibration:
        samples = load_calibration(config.array.calibration, config).apply(samples)
    part = samples[: max(_LEAST_ALIGNMENT_INSTANTS, _ALIGNMENT_VALUES // samples.shape[1])]
    lags = whole_sample_lags(part, describe(config).frame_samples(config) // 2)
    # Within the prefix, a lag may as well be another path being the strongest there.
    apart = np.abs(lags) > config.taps
    if apart.any():
        text = f"{name_antennas(apart)}: up to {np.abs(lags).max()} samples from the rest"
        return Finding("alignment", "problem", f"{text}; share a PPS, or run `beamlock calibrate`")
    return Finding("alignment", "ok", "no antenna is seen to lie more than a prefix from the rest")


def check_coherence(samples: Samples, *, several_users: bool, packets_fail: bool) -> Finding:
    """Whether the phase between neighbours holds: |Σ r| / Σ |r| over short correlations r."""
    windows = samples[: len(samples) // _WINDOW_INSTANTS * _WINDOW_INSTANTS] - samples.mean(axis=0)
    windows = windows.reshape(-1, _WINDOW_INSTANTS, samples.shape[1])
    products = np.einsum("wna,wna->wa", windows[..., 1:], windows[..., :-1].conj())
    energies = (np.abs(windows) ** 2).sum(axis=1).astype(np.float64)
    related = (
        np.abs(products) ** 2 > _RELATED / _WINDOW_INSTANTS * energies[:, 1:] * energies[:, :-1]
    )
    judged = related.sum(axis=0) >= _LEAST_WINDOWS
    if not judged.any():
        return Finding("coherence", "note", "too little signal to tell: start a transmitter")
    products = (products * related)[:, judged]
    steadiness = np.ones(judged.size)
    steadiness[judged] = np.abs(products.sum(axis=0)) / np.abs(products).sum(axis=0)
    drifts = steadiness < _STEADY
    if drifts.any():
        # Users that move, or come and go, turn it too, but between all neighbours alike.
        between_radios = 2 * drifts.sum() < judged.sum()
        return Finding(
            "coherence",
            "problem" if not several_users and (between_radios or packets_fail) else "note",
            f"the phase from {name_antennas(drifts)} to the next one drifts: give all "
            "radios one clock_source, and check with one user that stands still",
        )
    text = f"the phase holds between {judged.sum()} of {judged.size} neighbours"
    return Finding("coherence", "ok", text + ("" if judged.all() else "; the rest cannot be told"))


def check_wiring(results: Iterable[UserResult], config: Config) -> Iterator[Finding]:
    """Says nothing if nobody is in line of sight, or the array is too small to tell."""
    check = WiringCheck(config)
    for result in results:
        check.add(result)
    if verdict := check.verdict():
        yield Finding("wiring", "ok" if verdict.fits else "problem", verdict.text)


def check_speed(samples: Samples, config: Config, *, live: bool) -> Finding:
    """Times the receiver on these samples, so the answer holds for this much traffic."""
    samples = samples[
        : max(_TIMED_VALUES // samples.shape[1], 4 * describe(config).frame_samples(config))
    ]
    receiver = beamlock.Receiver(config)
    receiver.decode(samples)  # loads the kernels that these samples need
    started_s = time.process_time()
    receiver.decode(samples)
    needed = (time.process_time() - started_s) * config.waveform.sample_rate_hz / len(samples)
    usable = min(core_count(), (config.workers.count or core_count()) + 1)
    text = f"decoding this traffic takes {needed:.2f} of {usable} cores"
    if needed <= _COMFORTABLE_LOAD * usable:
        return Finding("speed", "ok", text)
    outcome = "frames will be dropped" if live else "too much to receive it live"
    return Finding(
        "speed",
        "problem" if live else "note",
        f"{text}: {outcome}; lower the sample rate, or use fewer antennas or more cores",
    )
