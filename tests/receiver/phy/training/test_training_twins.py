"""The kernels that test a block for training, against plain NumPy."""

import numpy as np
import pytest

from beamlock.phy.training import presence, timing, whitened_beams
from beamlock.simd.fft import slot_of, twiddle_factors
from beamlock.simd.memory import complex_lanes
from beamlock.standards.native.layout import layout_of
from beamlock_tools.simulator import paper_config
from support.signals import add_frame, from_lanes, noise, to_lanes
from support.twins import twin_of


@twin_of(whitened_beams.is_damaged)
@pytest.mark.parametrize("value", [0, 1e11, 2e12, 1e30, np.inf, np.nan])
def test_damage_is_an_energy_that_is_huge_or_no_number(value):
    samples = noise(0, 32, 3)
    samples[17, 1] = value
    expected = not np.sum(np.abs(samples.astype(complex)) ** 2) < 1e24
    assert whitened_beams.is_damaged(samples) == expected


@twin_of(whitened_beams._form_beams, whitened_beams._pick_beams)
def test_the_beams_are_the_strongest_and_then_the_best_of_other_sectors():
    samples = np.fft.ifft(noise(1, 160, 64) * np.abs(noise(2, 64)))[:, :50] + np.float32(0.01)
    beams, order = np.fft.fft(samples, 64), slot_of(64)
    lanes, out = complex_lanes(10, 65), complex_lanes(160)
    powers, power_sum = whitened_beams._form_beams(samples.copy(), twiddle_factors(64), lanes)
    np.testing.assert_allclose(powers[order], beams.var(axis=0), rtol=1e-3)
    assert power_sum == pytest.approx(beams.var(axis=0).sum(), rel=1e-4)

    ranked = np.argsort(-beams.var(axis=0)).tolist()
    chosen = ranked[:8]
    for beam in ranked:
        if len(chosen) < 16 and beam // 4 not in np.array(chosen) // 4:
            chosen.append(beam)
    whitened_beams._pick_beams(lanes, powers, order, out)
    np.testing.assert_allclose(from_lanes(out), beams[:, chosen] / beams.std(0).max(), atol=1e-4)
    assert sorted(np.flatnonzero(powers[order] == 0)) == sorted(chosen)


@twin_of(whitened_beams._drop_tones)
def test_bins_far_above_the_geometric_mean_are_turned_down():
    spectra, in_band = noise(3, 64, 16), np.arange(64) % 9 > 0
    spectra[[5, 18, 40]] *= 30
    powers = np.sum(np.abs(spectra) ** 2, axis=1)
    limit = 6 * np.exp(np.log(powers[in_band]).mean())
    lanes = to_lanes(spectra)
    whitened_beams._drop_tones(lanes, in_band)
    expected = spectra * (in_band * np.minimum(limit / powers, 1))[:, None]
    np.testing.assert_allclose(from_lanes(lanes), expected, atol=1e-5)


@twin_of(whitened_beams._whiten)
def test_whitening_gives_the_principal_components():
    spectra = (noise(4, 128, 16) * 3.0 ** -np.arange(16).clip(0, 5)) @ noise(5, 16, 16)
    lanes = to_lanes(spectra)
    whitened_beams._whiten(lanes, 16, 3)
    white, principal = from_lanes(lanes), np.linalg.svd(spectra, full_matrices=False)[0]
    np.testing.assert_allclose(white.conj().T @ white / 128, np.diag(np.arange(16) < 3), atol=1e-3)
    overlaps = np.abs(principal[:, :3].conj().T @ white[:, :3]) / 128**0.5
    np.testing.assert_allclose(overlaps, np.eye(3), atol=0.02)


@twin_of(presence._score)
def test_scores_are_the_shares_of_the_correlation_within_the_window():
    config, cfos = paper_config(2, 4), np.array([-0.25, 0.25])
    grid, samples = layout_of(config), noise(6, 73, 4)
    add_frame(samples, config, 1, 0, noise(7, 3, 4), cfo=0.2)
    test = presence.TrainingTest(grid, 4, 0.5, 10)
    scores = test(samples[9:], cfos)

    spectra = from_lanes(whitened_beams.WhitenedBeams(grid, 4, 64, 0.5)(samples[9:]))
    spectra = spectra[slot_of(64), :4]
    spectra *= np.sqrt(3 / np.maximum(np.abs(spectra) ** 2, 3))
    powers = np.abs(spectra[grid.bins]) ** 2
    unevenness = 64 * np.sum(powers[1:] * powers[:-1], axis=0) / powers.sum(axis=0) ** 2
    turns = np.exp(-2j * np.pi * np.outer(cfos, np.arange(64)) / 64)[..., None]
    shifted = np.fft.fft(np.fft.ifft(spectra, axis=0) * turns, axis=1)
    matched = np.zeros((2, 1, 64, 1), complex)
    matched[:, 0, grid.bins, 0] = grid.trainings.conj()
    lags = np.abs(np.fft.ifft(shifted * matched, axis=2)) ** 2  # [user, CFO, lag, beam]
    excess = np.maximum(lags[:, :, :10].sum(axis=2) / (lags.sum(axis=2) + 1e-3) - 10 / 64, 0)
    evidence = np.sum(excess**2, axis=2) / test.law.variance
    shares = 10 / 64 + (excess / np.sqrt(np.maximum(unevenness, 1))).max(axis=(1, 2))
    np.testing.assert_allclose(scores.evidence, evidence.max(axis=1), rtol=1e-3)
    np.testing.assert_allclose(scores.shares, shares, rtol=1e-3)
    np.testing.assert_array_equal(scores.cfos, cfos[evidence.argmax(axis=1)])
    assert set(np.argsort(scores.profile)[-3:]) == {0, 1, 2}


@twin_of(timing.window_offset, timing.share_outside)
@pytest.mark.parametrize("paths", [[3], [-4, -1], [-6, 0, 2], [-8, 1, 7, 8], [5, 14]])
def test_the_window_holds_most_and_leaves_two_thirds_of_its_room_behind(paths):
    profile, offsets = np.random.default_rng(8).uniform(0, 1, 64), np.arange(-10, 11)
    profile[paths] += 10 + np.arange(len(paths))
    excess, windows = np.maximum(profile - 4, 0), offsets[:, None] + np.arange(10)
    held = excess[windows].sum(axis=1)
    best = np.flatnonzero(np.isclose(held, held.max()))
    tight = best[profile[windows[best]].sum(axis=1).argmax()]
    offset = offsets[best[-1] - best.size // 3 if best.size > 3 else tight]
    assert timing.window_offset(profile, 4.0, 10) == offset
    outside = 1 - held.max() / excess[offset + np.arange(-10, 20)].sum()
    assert timing.share_outside(profile, 4.0, 10, offset) == pytest.approx(outside, abs=1e-9)
