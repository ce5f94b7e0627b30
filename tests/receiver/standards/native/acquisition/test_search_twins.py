"""The kernels that look for frames, against plain NumPy."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from beamlock.simd.comb import COMB_VARIANCE
from beamlock.standards.native.acquisition import coarse_search, energy_detector
from beamlock.standards.native.acquisition.noise_level import noise_level
from beamlock.standards.native.acquisition.search import standing_out
from beamlock.standards.native.layout import layout_of
from beamlock_tools.simulator import paper_config
from support.signals import noise
from support.twins import twin_of

CELL = 64


@twin_of(standing_out)
def test_positions_stand_out_by_one_user_or_by_all():
    evidence = np.abs(noise(0, 3, 200))
    is_out = (evidence.max(axis=0) > 2) | (evidence.sum(axis=0) > 4)
    scores, first = standing_out(evidence, 2.0, 4.0)
    np.testing.assert_allclose(scores, evidence.sum(axis=0) * is_out, rtol=1e-6)
    assert first == is_out.argmax() > 0


@twin_of(coarse_search._best_window)
@pytest.mark.parametrize("seed", range(4))
def test_the_coarse_search_finds_the_top_of_a_direct_correlation_even_in_noise(seed):
    config, samples = paper_config(2, 16, waveform={"dc_null": True}), noise(seed, 1174, 16)
    layout = layout_of(config)
    everyone = layout.to_time(layout.trainings.sum(axis=0))
    powers = np.sum(np.abs(sliding_window_view(samples, 64, axis=0) @ everyone.conj()) ** 2, axis=1)
    held = sliding_window_view(powers, 10).sum(axis=1)[:1100]
    assert coarse_search.CoarseSearch(config, layout, 512)(samples, 0, 1100) == held.argmax()


def combed_cells(samples, first, count):
    """[cell, instant, antenna]"""
    combed = samples[first:] - samples[first - 4 : -4]
    return combed[: count * CELL].reshape(count, CELL, -1)


@twin_of(noise_level)
@pytest.mark.parametrize("antennas", [4, 20])
def test_the_noise_is_the_mean_of_the_quiet_cells_unless_they_hold_a_wave(antennas):
    samples, end = noise(5, 14 * CELL, antennas), 13 * CELL
    samples[7 * CELL : 9 * CELL - 4] *= 3
    powers = np.mean(np.abs(combed_cells(samples, end - 8 * CELL, 8)) ** 2, axis=1)
    quiet = powers[powers.sum(axis=1) < 2 * powers.sum(axis=1).min()]
    assert len(quiet) == 6
    np.testing.assert_allclose(noise_level(samples, end, CELL, 12, 4, 64, 9), quiet.mean(0), 1e-4)
    assert noise_level(samples + noise(6, len(samples), 1), end, CELL, 12, 4, 64, 9).size == 0


@twin_of(energy_detector._possible_runs)
def test_a_start_is_ruled_out_by_a_run_of_quiet_cells_that_its_frame_would_cover():
    starts, covered, antennas = 60, 6, 4
    samples = noise(7, (starts + covered + 2) * CELL, antennas)
    samples[12 * CELL : 21 * CELL] *= 2
    samples[40 * CELL : 52 * CELL] *= np.float32(1.15)
    powers = np.mean(np.abs(combed_cells(samples, CELL, starts + covered)) ** 2, axis=1)
    z = np.sum(powers / 2 - 1, axis=1) * np.sqrt(CELL / COMB_VARIANCE / antennas)
    odds = sliding_window_view(np.minimum(3 * (z - 1.5), 1), covered)[:starts]
    sums = np.cumsum(np.pad(odds, ((0, 0), (1, 0))), axis=1)
    is_left = np.max(np.maximum.accumulate(sums, axis=1) - sums, axis=1) <= 9
    expected = np.flatnonzero(np.diff(np.pad(is_left, 1))).reshape(-1, 2)
    level = np.full(antennas, 2, np.float32)
    runs = energy_detector._possible_runs(samples, CELL, CELL, starts, covered, level)
    assert len(runs) >= 2
    np.testing.assert_array_equal(runs, expected)
