"""One user among others: the transform, combining, refitting and cancelling, by plain NumPy."""

import numpy as np
import pytest

from beamlock.phy import ofdm
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.spatial import canceller, combining, single_user
from beamlock.phy.spatial.beams import noise_floor, strongest_beams
from beamlock.phy.spatial.whitening import gram, whiteners
from support.twins import twin_of


def normal(rng, *shape):
    return (rng.standard_normal((*shape, 2), np.float32) / 2**0.5).view(np.complex64)[..., 0]


def uneven_grid(size):
    """Its blocks are out of order, and have prefixes of three lengths."""
    starts = np.array([2 * size + 30, 12, size + 20, 3 * size + 38])
    return ResourceGrid(size, 8, np.r_[-size // 2 + 3 : 0, 1 : size // 2 - 4], starts, 8)


@pytest.mark.parametrize(("size", "antennas"), [(64, 1), (64, 5), (96, 16), (256, 21)])
@twin_of(ofdm._transform)
def test_spectra_equal_their_formula(size, antennas):
    grid, early = uneven_grid(size), 3
    samples = normal(np.random.default_rng(size), grid.frame_samples - early, antennas)
    spectra = ofdm.to_spectra(grid, samples[5:], 5, 0.3, 2.0, early_samples=early, turn_cfo=0.7)
    instants = np.arange(size) - early
    dft = np.exp(-2j * np.pi / size * np.outer(instants, grid.carriers))
    for block, start in enumerate(grid.starts):
        cycles = (0.3 * (instants - (size - 1) / 2) + 0.7 * start) / size
        expected = 2 * (samples[start + instants].T * np.exp(-2j * np.pi * cycles)) @ dft
        np.testing.assert_allclose(spectra[block, :, : dft.shape[1]], expected, atol=2e-3)
    assert spectra.shape[2] % 16 == 0
    assert not spectra[..., dft.shape[1] :].any()
    with pytest.raises(IndexError, match="outside the samples"):
        ofdm.to_spectra(grid, samples, 0, 0.0, 1.0)


@twin_of(ofdm._join_blocks)
def test_a_rebuilt_frame_has_each_block_behind_its_own_prefix():
    grid = uneven_grid(64)
    sent, parts, end = normal(np.random.default_rng(0), 4, grid.carriers.size), [], 0
    for block in np.argsort(grid.starts):
        instants, end = np.arange(end - grid.starts[block], 64), grid.starts[block] + 64
        waves = np.exp(2j * np.pi / 64 * np.outer(instants, grid.carriers))
        parts.append(waves @ sent[block] * np.exp(2j * np.pi * 0.4 / 64 * (instants - 31.5)))
    expected = np.concatenate(parts) / grid.carriers.size**0.5
    np.testing.assert_allclose(ofdm.to_samples(grid, sent, 0.4), expected, atol=1e-4)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (3, 5), (19, 16), (2, 40)])
@twin_of(whiteners)
def test_whiteners_invert_the_cholesky_factor(count, size):
    rng = np.random.default_rng(size)
    rows = normal(rng, count, 200, size) + 5 * normal(rng, count, 200, 1) * normal(rng, size)
    covariances = gram(rows) * 10 ** rng.uniform(-9, 9, (count, 1, 1)).astype(np.float32)
    expected = np.linalg.inv(np.linalg.cholesky(covariances.astype(complex))).conj().mT
    errors = np.linalg.norm(whiteners(covariances, 0.0) - expected, axis=(1, 2))
    assert (errors < 5e-3 * np.linalg.norm(expected, axis=(1, 2))).all()


@pytest.mark.parametrize("antennas", [1, 5, 16, 32])
@twin_of(
    combining.band_covariances, combining.times_bands, combining.maximum_ratio, combining.combine
)
def test_the_combiner_equals_its_formula(antennas):
    rng, edges = np.random.default_rng(antennas), np.array([3, 16, 41, 60])
    channel = normal(rng, antennas, 64)
    rest = normal(rng, 9, antennas, 64) + 10 * normal(rng, 9, 1, 64) * normal(rng, antennas, 1)
    covariances = combining.band_covariances(rest, edges)
    weights, precisions = combining.mvdr(channel, covariances, edges, 0.2)
    for band in map(slice, edges, edges[1:]):
        rows = rest[..., band].transpose(0, 2, 1).reshape(-1, antennas).astype(complex)
        covariance = rows.conj().T @ rows / len(rows) + 0.2 * np.eye(antennas)
        white = np.linalg.solve(covariance, channel[:, band].conj())
        gain = np.sum(white * channel[:, band], axis=0).real
        np.testing.assert_allclose(precisions[band], gain, rtol=1e-2)
        np.testing.assert_allclose(weights[:, band], white / gain, rtol=1e-2, atol=2e-3)
    assert not precisions[np.r_[:3, 60:64]].any()
    combined = combining.combine(rest, weights)
    np.testing.assert_allclose(combined, np.sum(rest * weights, axis=1), rtol=1e-4, atol=1e-4)


@twin_of(single_user.least_squares, single_user.fit_channel, single_user.unexplained)
def test_the_channel_is_the_weighted_least_squares_fit():
    rng = np.random.default_rng(3)
    spectra, sent, prior = normal(rng, 7, 3, 48), normal(rng, 7, 48), normal(rng, 3, 48)
    sent[:, :5] = 0
    variances, trust = rng.random(48, np.float32), rng.random(7, np.float32)
    channel, by_antenna, by_block = single_user.fit_channel(
        spectra, sent, variances, prior, 2.0, trust
    )
    matched = 2 * prior + np.einsum("b,bac,bc->ac", trust, spectra, sent.conj())
    expected = matched / (2 + trust @ (np.abs(sent) ** 2 + variances / 7))
    np.testing.assert_allclose(channel, expected, atol=1e-5)
    alone = single_user.least_squares(spectra, sent, variances, prior, 2.0, trust)
    np.testing.assert_allclose(alone, expected, atol=1e-5)
    rest = (spectra - sent[:, None] * expected) * (sent[:, None] != 0)
    powers = np.abs(rest[..., 5:]) ** 2 / (1 - 1 / 9)
    np.testing.assert_allclose(by_antenna, powers.mean(axis=(0, 2)), rtol=1e-4)
    np.testing.assert_allclose(by_block, powers.mean(axis=(1, 2)), rtol=1e-4)
    weighed = single_user.unexplained(spectra, sent, channel, trust)
    np.testing.assert_allclose(weighed, rest * trust[:, None, None], atol=1e-5)


@twin_of(single_user.smooth)
def test_smoothing_gives_each_dimension_its_wiener_gain():
    rng, errors = np.random.default_rng(4), np.array([0.5, 1, 2], np.float32)
    basis = np.linalg.qr(normal(rng, 48, 30))[0].T.copy()
    channel = 4 * normal(rng, 3, 6) @ basis[:6] + normal(rng, 3, 48) * errors[:, None] ** 0.5
    coefficients = channel @ basis.conj().T
    powers = np.mean(np.abs(coefficients) ** 2 / errors[:, None], axis=0)
    around = np.array([powers[max(k - 2, 0) : k + 3].mean() for k in range(30)])
    expected = coefficients * np.maximum(1 - 1.2 / around, 0) @ basis
    np.testing.assert_allclose(single_user.smooth(channel, errors, basis), expected, atol=1e-4)


@pytest.mark.parametrize("antennas", [4, 24])
def test_a_refit_nulls_an_interferer_only_while_it_is_on_the_air(antennas):
    rng = np.random.default_rng(antennas)
    basis = np.fft.fft(np.eye(64))[:8].astype(np.complex64) / 8
    channel, sent = 3 * normal(rng, antennas, 8) @ basis, normal(rng, 40, 64)
    spectra = sent[:, None] * channel + 0.1 * normal(rng, 40, antennas, 64)
    spectra[25:] += 3 * normal(rng, 15, 1, 64) * normal(rng, antennas, 1)
    model, none = single_user.ChannelPrior(basis, 4, 16), np.zeros(64, np.float32)
    runs = single_user.refit(single_user.Decisions(spectra, sent, none, channel, 0.0, model)).runs
    assert [run for run, _ in runs] == [slice(0, 25), slice(25, 40)]
    best = np.mean(0.01 / np.sum(np.abs(channel) ** 2, axis=0))
    for (run, combiner), most in zip(runs, (1.3, 2.5), strict=True):
        errors = combining.combine(spectra[run], combiner.weights) - sent[run]
        assert np.mean(np.abs(errors) ** 2) < most * best


def test_silence_gives_finite_weights():
    silence, edges = np.zeros((2, 4, 16), np.complex64), np.array([0, 8, 16])
    combiner = combining.mvdr(silence[0], combining.band_covariances(silence, edges), edges, 0.0)
    assert all(np.isfinite(part).all() for part in combiner)
    assert not canceller.fit_contribution(silence[0], silence[0, 0, :2]).any()
    assert noise_floor(silence[0, :, :4], 100) == 0


@pytest.mark.parametrize(("length", "taps"), [(2971, 30), (3008, 7), (40, 1)])
@twin_of(canceller._correlate, canceller._convolve)
def test_a_contribution_is_the_least_squares_fit(length, taps):
    rng = np.random.default_rng(0)
    signal, samples = normal(rng, length), normal(rng, length + taps - 1, 3)
    delayed = np.stack([np.pad(signal, (lag, taps - 1 - lag)) for lag in range(taps)], axis=1)
    samples += delayed @ normal(rng, taps, 3)
    expected = delayed @ np.linalg.lstsq(delayed, samples)[0]
    np.testing.assert_allclose(canceller.fit_contribution(samples, signal), expected, atol=1e-3)


def test_the_strongest_beams_hold_a_weak_and_brief_signal_too():
    rng = np.random.default_rng(1)
    steering, signals = normal(rng, 5, 64), 10 * normal(rng, 2000, 5)
    signals[:, 0] *= 0.2 * (np.arange(2000) > 1700)
    basis = strongest_beams(signals @ steering + normal(rng, 2000, 64), 16)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(16), atol=1e-5)
    held = np.linalg.norm(steering @ basis, axis=1) / np.linalg.norm(steering, axis=1)
    assert held.min() > 0.95


@pytest.mark.parametrize(("signals", "snapshots"), [(0, 200), (9, 200), (4, 50)])
def test_the_noise_floor_is_found_beneath_signals(signals, snapshots):
    rng = np.random.default_rng(2)
    rows = 2 * normal(rng, snapshots, 16)
    rows += 5 * normal(rng, snapshots, signals) @ normal(rng, signals, 16)
    covariance = np.pad(rows, ((0, 0), (0, 16)))
    floor = noise_floor(covariance.conj().T @ covariance / snapshots, snapshots)
    assert floor == pytest.approx(4, rel=0.12)


@pytest.mark.parametrize("interferer", [0, 1])
@twin_of(single_user._regularize)
def test_few_snapshots_of_white_noise_count_as_white(interferer):
    rng = np.random.default_rng(5)
    rows = normal(rng, 8, 40, 4) + interferer * normal(rng, 8, 40, 1)
    bands = gram(rows * np.arange(1, 5, dtype=np.float32)) / np.float32(40)
    whole = bands.mean(axis=0)
    expected = bands + whole / 40 if interferer else np.tile(np.diag(whole.diagonal()), (8, 1, 1))
    assert single_user._regularize(bands, 40.0) == pytest.approx(whole.trace().real / 4000)
    np.testing.assert_allclose(bands, expected, atol=1e-5)
