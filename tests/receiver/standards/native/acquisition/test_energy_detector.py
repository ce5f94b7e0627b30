"""The search's first stage: it skips noise, and never a frame."""

from dataclasses import replace

import numpy as np
import pytest

from beamlock.dtypes import read_only
from beamlock.simd.comb import comb_levels
from beamlock.standards.native.acquisition.energy_detector import EnergyDetector
from beamlock_tools.simulator import (
    BusyBand,
    Frontend,
    OneRing,
    Scene,
    Sender,
    Simulation,
    Tone,
    bench_top_config,
    paper_config,
    senders_for,
)
from support.twins import twin_of


@twin_of(comb_levels)
@pytest.mark.parametrize("antennas", [1, 2, 3, 12, 16, 20])
def test_comb_levels_match_numpy(antennas):
    rng = np.random.default_rng(antennas)
    samples = rng.standard_normal((300, 2 * antennas), np.float32).view(np.complex64)
    samples += samples[:, :1] + 5
    powers, work = np.empty(antennas, np.float32), np.empty((3, antennas + 16), np.float32)
    coherence = comb_levels(read_only(samples), 10, 240, powers, work)
    combed = samples[10:250] - samples[6:246]
    covariance = combed.conj().T @ combed / 240
    true = covariance.diagonal().real
    assert powers == pytest.approx(true, rel=1e-4)
    pairs = np.abs(covariance.diagonal(1)) ** 2 / (true[1:] * true[:-1])
    assert coherence == pytest.approx(pairs.sum(), rel=1e-3)
    assert np.isnan(comb_levels(read_only(samples), 50, 240, powers, work))


def gated(scene):
    """The share of the starts that are left to search, and how many frames are not among them."""
    samples, truths = Simulation(scene).capture()
    gate, step = EnergyDetector(scene.config), 3 * scene.config.waveform.frame_samples
    is_left = np.zeros(len(samples) + step, bool)
    for start in range(0, len(samples), step):
        for run in gate(samples, 0, start, start + step):
            is_left[run.start : run.stop] = True
    missed = sum(not is_left[truth.start] for truth in truths)
    return is_left[gate.before_samples : len(samples) - step].mean(), missed


def bursts(config, snr_db, frames=12, **changes):
    gaps = (0, 18 * config.waveform.frame_samples)
    senders = senders_for(config, [70], snr_db=snr_db)
    return replace(
        Scene(config, senders, frames=frames, motion="redraw", gap_samples=gaps), **changes
    )


@pytest.mark.parametrize("antennas", [1, 2, 5, 16, 24])
@pytest.mark.parametrize("combined_snr_db", [3, 30])
def test_bursts_are_kept_and_the_noise_between_them_is_not(antennas, combined_snr_db):
    snr_db = combined_snr_db - 10 * np.log10(antennas)
    left, missed = gated(bursts(bench_top_config(1, antennas), snr_db))
    assert missed == 0
    assert left < 0.35


def test_cheap_radios_and_a_busy_band_are_still_mostly_skipped():
    radios = Frontend(gain_spread_db=3, noise_spread_db=3, dead_antennas=(5,), dc_db=10, bits=8)
    scene = bursts(bench_top_config(1, 16), 15, frontend=radios, busy_band=BusyBand(15))
    left, missed = gated(replace(scene, senders=(Sender(0, 70, 15, leak_dbc=-18),)))
    assert missed == 0
    assert left < 0.5


@pytest.mark.parametrize(
    "changes",
    [
        {"noise_step_db": 10, "noise_step_samples": 9000},
        {"tones": (Tone(20.3, 20),)},
        {"frontend": Frontend(level_dbfs=30, bits=8)},
        {"gap_samples": (0, 300)},
    ],
)
def test_no_frame_hides_in_what_only_looks_like_noise(changes):
    assert gated(bursts(bench_top_config(1, 4), 9.5, frames=20, **changes))[1] == 0


@pytest.mark.parametrize("make_config", [paper_config, bench_top_config])
@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (1, 2), (2, 2), (2, 16)])
def test_frames_without_a_pause_are_not_taken_for_noise(make_config, users, antennas):
    # On two antennas these two fill space evenly, and their prefixes cancel.
    senders = (Sender(0, 60, 4, cfo=0.25), Sender(1, 120, 4, cfo=-0.25))[:users]
    scene = Scene(make_config(users, antennas), senders, OneRing(0, 1, 1), frames=30)
    assert gated(scene)[1] == 0
