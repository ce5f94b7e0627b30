"""The kernels around the training block's fit and the detector, against plain NumPy."""

import numpy as np
import pytest

from beamlock.phy.joint import detector, operands
from beamlock.phy.joint.sync import DelayWindow, delay_spans, fit_results
from beamlock.phy.joint.sync.fit import release, settle
from beamlock.phy.joint.sync.fit_search import search
from beamlock.phy.joint.sync.window_fit import WindowFit
from beamlock.simd.columns import split_columns
from beamlock.simd.fft import slot_of
from beamlock.standards.native.layout import layout_of
from beamlock_tools.simulator import paper_config
from support.signals import add_frame, from_lanes, noise, to_lanes
from support.twins import twin_of

BEAMS, USERS, CFOS = 20, np.arange(2), (0.3, -0.1)
CONFIG = paper_config(2, BEAMS)
GRID = layout_of(CONFIG)


def turns(cfos, size=64):
    return np.exp(2j * np.pi * np.multiply.outer(cfos, np.arange(size) - (size - 1) / 2) / size)


def columns(lanes):
    """[vector, row] of lanes as [row, beam]."""
    return np.hstack(from_lanes(lanes))[:, :BEAMS]


def by_beam(lanes):
    return lanes.reshape(len(lanes), -1)[:, :BEAMS]


def searched():
    """A training block of two users, and the fit's state once both have been searched for."""
    samples = noise(0, 73, BEAMS) * np.float32(0.1)
    for user, cfo in enumerate(CFOS):
        add_frame(samples, CONFIG, user, 0, noise(1 + user, 10, BEAMS) * 0.2, cfo=cfo)
    window = DelayWindow(GRID, GRID.trainings, 10)
    fit = WindowFit(GRID, BEAMS, 0.5)._start(window, 0 * USERS)
    split_columns(samples[9:], fit.residual)
    search(fit, USERS, np.arange(-0.375, 0.4, 0.25))
    return samples[9:], fit


@twin_of(search, fit_results.pool_z_scores)
def test_the_search_compares_the_powers_inside_and_outside_each_users_span():
    (block, fit), trials = searched(), np.arange(-0.375, 0.4, 0.25)
    profile = fit.expected_profile
    profile = profile[: -(-np.sum(profile > 0.25) // 2) * 2]
    weights, spans = np.minimum(profile, 1), fit.trainings[..., : profile.size]
    # The kernel turns each quarter of the block as a whole.
    quarters = np.exp(-2j * np.pi * np.outer(trials, np.arange(64) // 16) / 4)
    powers = np.abs(np.einsum("knd,tn,nb->ktdb", spans.conj(), quarters, block)) ** 2
    outside = (np.sum(np.abs(block) ** 2, axis=0) - powers.sum(axis=2)) / (64 - profile.size)
    ratios = weights @ powers / weights.sum() / outside
    z = 2 * (np.sqrt(ratios) - 1).clip(0) / np.sqrt(1 / weights.sum() + 1 / (64 - weights.sum()))
    best = np.sum(z**2, axis=2).argmax(axis=1)
    np.testing.assert_array_equal(fit.cfos, trials[best])
    np.testing.assert_allclose(by_beam(fit.z_scores), z := z[USERS, best], atol=1e-3)

    peaks, pooled = np.empty((2, 2))
    fit_results.pool_z_scores(fit.z_scores, BEAMS, peaks, pooled)
    np.testing.assert_allclose(peaks, z.max(axis=1), rtol=1e-4)
    together = (np.sum(z**2, axis=1) - BEAMS / 2) / np.sqrt(1.25 * BEAMS)
    np.testing.assert_allclose(pooled, np.maximum(together, peaks), rtol=1e-4)


@twin_of(settle, release, fit_results.read_fit, fit_results.thermal_noise)
def test_a_settled_fit_is_near_least_squares_and_is_read_and_released_whole():
    block, fit = searched()
    settle(fit, USERS, np.zeros(0))
    taps, left = np.empty((2, fit.expected_profile.size, BEAMS), "F"), np.empty_like(block)
    unknowns, errors = np.empty((2, BEAMS), "f"), np.empty(2, "f")
    fit_results.read_fit(fit, USERS, taps, left, unknowns, errors)
    designs = turns(fit.cfos)[..., None] * fit.trainings
    np.testing.assert_allclose(left, block - (designs @ taps).sum(axis=0), atol=1e-4)
    np.testing.assert_array_equal(unknowns, by_beam(fit.unknowns))
    np.testing.assert_allclose(errors, unknowns @ fit.assumed_noise.ravel()[:BEAMS], rtol=1e-4)
    design = np.hstack(designs)
    least = block - design @ np.linalg.lstsq(design, block)[0]
    # The prior shrinks the fit, by less than half of the error that least squares has itself.
    assert np.mean(np.abs(left - least) ** 2) < 0.5 * 0.1**2 * design.shape[1] / 64
    np.testing.assert_allclose(fit.cfos, CFOS, atol=0.01)

    # The median leaves out the two beams that have no neighbour in their vector.
    rough = np.sum(np.diff(left.real, axis=1) ** 2, axis=0) / (64 - unknowns.sum(axis=0)[:-1])
    thermal = fit_results.thermal_noise(fit.residual, fit.unknowns, USERS, BEAMS)
    assert np.sort(rough)[7] * 0.999 <= thermal <= np.sort(rough)[10] * 1.001

    release(fit, 0)
    np.testing.assert_allclose(columns(fit.residual), block - designs[1] @ taps[1], atol=1e-4)


@twin_of(delay_spans._find)
def test_delay_spans_hold_the_lags_that_stand_out_in_a_tapered_correlation():
    config = paper_config(3, 5, waveform={"fft_size": 512, "cyclic_prefix": 64})
    grid, samples, cfos = layout_of(config), noise(3, 576, 5), np.array([-0.25, 0.25])
    for user, first, count in [(0, 5, 4), (1, 30, 12)]:
        gains = np.exp(1j * np.angle(noise(4 + user, count, 5))) / count**0.5
        add_frame(samples, config, user, first, gains, cfo=cfos[user])
    spans = delay_spans.DelaySpans(grid, grid.trainings, 5, 65, cfos)(samples[64:])
    for user in range(2):
        spectrum = np.fft.fft(samples[64:] * turns(-cfos[user], 512)[:, None], axis=0)
        spectrum[grid.bins] *= (grid.trainings[user].conj() * np.hanning(514)[1:-1])[:, None]
        lags = np.abs(np.fft.ifft(spectrum, axis=0)) ** 2
        paths = np.flatnonzero(np.mean(lags / lags.mean(axis=0), axis=1)[:65] > 2)
        assert spans[user].tolist() == [paths[0], paths[-1]]
    assert spans[2, 1] == -1


@twin_of(detector._choose, operands._pairs)
@pytest.mark.parametrize("safe_snrs", [[], [3.0, 20.0]])
def test_beams_and_pairs_are_chosen_by_their_share_of_each_users_snr(safe_snrs):
    levels = 10 ** np.random.default_rng(6).uniform(-2, 2, (2, 1, BEAMS))
    taps, noise_power = (noise(7, 2, 4, BEAMS) * levels).astype("F"), 1 + np.abs(noise(8, BEAMS))
    snrs = np.sum(np.abs(taps) ** 2, axis=1) / (64 * noise_power)
    surplus = min(snrs.sum(axis=1) / safe_snrs) if safe_snrs else 0
    share = min(detector._BEAM_SHARE, detector._EVEN_SHARE / BEAMS)
    least = snrs.sum(axis=1, keepdims=True) * share
    used = snrs >= np.minimum(least, detector._LEAST_PAIR_SNR * max(surplus, 1))
    useful = np.flatnonzero((snrs >= least).any(axis=0))
    chosen = detector._choose(taps, noise_power, 64, 1.0, np.array(safe_snrs, float))
    beams, gains, pairs_used, _, pairs, found_surplus = chosen
    assert 0 < useful.size < BEAMS
    assert (beams.tolist(), pairs_used.tolist()) == (useful.tolist(), used.tolist())
    assert (pairs, found_surplus) == (used[:, useful].sum(), pytest.approx(surplus, rel=1e-4))
    np.testing.assert_allclose(gains, noise_power[useful] ** -0.5, rtol=1e-5)

    firsts, users, pair_taps = operands._pairs(taps, beams, gains, pairs_used)
    places, owners = np.nonzero(used[:, useful].T)
    np.testing.assert_array_equal(users, owners)
    np.testing.assert_array_equal(firsts, np.searchsorted(places, np.arange(useful.size + 1)))
    np.testing.assert_allclose(pair_taps, taps[owners, :, useful[places]] * gains[places, None])


@twin_of(operands._unbias, operands._fill_rotations)
def test_symbols_come_out_of_their_lanes_unbiased():
    grid = layout_of(paper_config(2, waveform={"data_blocks": 20, "guard_carriers": 5}))
    builder, symbols = operands.OperandBuilder(grid), noise(9, 2, 21, grid.bins.size)
    spectra = np.zeros((2, 64, 32), np.complex64)
    spectra[:, slot_of(64)[grid.bins], :21] = symbols.transpose(0, 2, 1)
    lanes = to_lanes(np.array(np.split(spectra, 2, axis=2)))

    errors, priors = np.abs(noise(10, 2, 64)) * np.float32(0.4), np.float32([1, 0.5])
    gains = np.maximum(1 - errors[:, grid.bins] / priors[:, None], 0.02)
    unbiased, variances = builder.unbiased(lanes, errors, priors, 1.5)
    np.testing.assert_allclose(unbiased, symbols[:, 1:] / gains[:, None], rtol=1e-4)
    np.testing.assert_allclose(variances, 1.5 * errors[:, grid.bins] / gains, rtol=1e-4)

    rotations = np.empty((2, 64), np.complex64)
    operands._fill_rotations(np.array(CFOS), rotations)
    np.testing.assert_allclose(rotations, turns(CFOS) / 8, atol=1e-6)
