"""802.11's kernels against plain NumPy."""

import numpy as np
import pytest

from beamlock.standards.wifi.finding import background, long_training, short_training
from beamlock.standards.wifi.ppdu.carriers import LEGACY, NUMBERS
from beamlock.standards.wifi.ppdu.encoding import TRAINING_SAMPLES, data_spectra, signal_spectra
from beamlock.standards.wifi.ppdu.headers import Header
from beamlock.standards.wifi.ppdu.modes import BASE_MODE, LEGACY_MODES
from beamlock.standards.wifi.reading import preamble, spectra, tracking
from support.twins import twin_of


def normal(rng, *shape):
    return (rng.standard_normal((*shape, 2), np.float32) / 2**0.5).view(np.complex64)[..., 0]


def trainings_on_air(rng, starts, cfo, antennas=3):
    """With a second path three samples late, at 20 dB."""
    signal = np.zeros(2000, np.complex64)
    for start in starts:
        signal[start : start + 320] = TRAINING_SAMPLES
    paths = np.stack([signal, 0.7 * np.roll(signal, 3)], axis=1) @ normal(rng, 2, antennas)
    turned = paths * np.exp(2j * np.pi * cfo / 64 * np.arange(2000))[:, None]
    return (turned + 0.1 * normal(rng, 2000, antennas)).astype(np.complex64)


@twin_of(short_training.block_sums, short_training._peaks)
def test_candidates_are_the_peaks_of_the_periods_contrast():
    samples = trainings_on_air(np.random.default_rng(0), [320, 1200], 1.3)
    blocks = samples.reshape(-1, 16 * 3)
    products, energies = short_training.block_sums(samples.ravel(), 3)
    np.testing.assert_allclose(products, np.vecdot(blocks[:-1], blocks[1:]), atol=1e-3)
    np.testing.assert_allclose(energies, np.vecdot(blocks, blocks).real[:-1], rtol=1e-4)
    sums, levels = (np.convolve(x, np.ones(9), "valid") for x in (products, energies))
    own, after = sums[:-10], sums[10:]
    shares = np.minimum(abs(own), abs(own - after)) / np.maximum(levels[:-10], levels[10:])
    best = [shares[:50].argmax(), 50 + shares[50:].argmax()]
    expected = [(block, np.angle(own[block]) * 2 / np.pi) for block in best]
    np.testing.assert_allclose(short_training._peaks(products, energies, 0.3), expected, atol=1e-4)


@twin_of(long_training._delay_profile, long_training._early_samples)
def test_the_delay_profile_is_the_product_of_both_trainings_correlations():
    window = trainings_on_air(np.random.default_rng(1), [500], 0.62)[500 + 192 - 60 :][:256]
    template = long_training._TEMPLATE
    profile, first, cfo, share, level = long_training._delay_profile(window, 0.6, template)
    taps = template * np.exp(-2j * np.pi * 0.6 / 64 * np.arange(64))
    matched = np.lib.stride_tricks.sliding_window_view(window, 64, axis=0)[:192] @ taps
    pairs = np.vecdot(matched[:128], matched[64:])
    inside = np.convolve(pairs, np.ones(16), "valid")
    inside -= (pairs.sum() - inside) / 7
    paths = inside[abs(inside).argmax()]
    powers = ((pairs - pairs.mean()) * paths.conj()).real / abs(paths)
    assert first == 60
    assert {60, 63} <= set(np.flatnonzero(profile)) <= set(range(59, 65))
    np.testing.assert_allclose(profile[profile > 0], powers[profile > 0], rtol=1e-3)
    assert cfo == pytest.approx(1 + np.angle(paths) / (2 * np.pi), abs=1e-4)
    assert level == pytest.approx(np.mean(abs(window[profile.argmax() :][:128]) ** 2), rel=1e-3)
    assert share == pytest.approx(abs(paths) * 52 / 64**3 / (3 * level), rel=1e-3)
    for guard in (8, 16):
        earlies = np.arange(-8, guard + 1)
        off_centre = abs(np.arange(128) - first + earlies[:, None] - guard / 2)
        costs = (np.maximum(off_centre - guard / 2, 0) + 0.002 * off_centre**2) @ profile
        assert long_training._early_samples(profile, first, guard) == earlies[costs.argmin()]


@twin_of(long_training._smoothness)
def test_smoothness_is_the_mean_likeness_of_neighbouring_carriers():
    both = normal(np.random.default_rng(2), 2, 3, 64) + LEGACY.training
    gains = both.sum(axis=0) * LEGACY.training
    low, high = gains[:, :-1], gains[:, 1:]
    likeness = 2 * (high * low.conj()).sum(0) / ((abs(low) ** 2 + abs(high) ** 2).sum(0) + 1e-30)
    expected = abs(likeness.sum()) / 50
    assert long_training._smoothness(both, LEGACY.training) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("offset", [0, 3])
@twin_of(background._levels)
def test_the_background_is_measured_around_the_median_dc(offset):
    rng = np.random.default_rng(3)
    probes = normal(rng, 42, 128, 5) + normal(rng, 42, 128, 1) + offset * normal(rng, 5)
    dc, powers = background._levels(probes, 2)
    expected = np.median(probes[::2].mean(axis=1).view(np.float32), axis=0).view(np.complex64)
    np.testing.assert_allclose(dc, expected * bool(offset), atol=1e-4)
    np.testing.assert_allclose(powers, np.mean(abs(probes[::2] - dc) ** 2, axis=(1, 2)), rtol=1e-3)
    columns = probes[0] / np.linalg.norm(probes[0], axis=0)
    coherences = abs(columns.conj().T @ columns)[np.triu_indices(5, 1)] ** 2
    assert background._coherence(probes[0]) == pytest.approx(coherences.mean(), rel=1e-4)


@twin_of(preamble._soft_signals, preamble._misfit)
def test_the_headers_soft_bits_and_misfit():
    rng, field, places = np.random.default_rng(4), 0x2A5CB, BASE_MODE.places
    symbols = (0.6 * normal(rng, 3, 64) + signal_spectra(field)).astype(np.complex64)
    precisions = rng.random(64, np.float32)
    soft, first, third, repeated = preamble._soft_signals(symbols, precisions, places)
    values = (symbols * precisions)[:, places]
    np.testing.assert_allclose(soft, [values.real, values.imag], atol=1e-6)
    norms = np.linalg.norm(values, axis=1)
    turned = np.sum(values.imag**2, axis=1) / norms**2
    expected = turned[0], turned[2], values[0].real @ values[1].real / (norms[0] * norms[1])
    assert (first, third, repeated) == pytest.approx(expected, rel=1e-4)
    apart = np.minimum(abs(symbols[0] - signal_spectra(field)[0]) ** 2, 1)[LEGACY.data]
    assert preamble._misfit(symbols[0], field, places) == pytest.approx(apart.mean(), rel=1e-4)


@pytest.mark.parametrize("clean", [0, 5])
@twin_of(spectra._cleanest)
def test_the_window_goes_where_the_guard_repeats_best(clean):
    window, bodies = normal(np.random.default_rng(5), 900, 2), 100 + 80 * np.arange(10)
    places, turn = bodies[:, None] - 100 + np.arange(10), np.exp(2j * np.pi * 0.3)
    repeats = places[:, clean : clean + 2]
    window[repeats + 64] = turn * window[repeats]
    misfits = np.sum(abs(window[places + 64] - turn * window[places]) ** 2, axis=(0, 2))
    assert spectra._cleanest(window, bodies, 0.3) == (misfits[:-1] + misfits[1:]).argmin() == clean


@twin_of(tracking.follow, tracking._first_trends)
def test_the_tracker_is_two_kalman_filters_on_pilots_and_decisions():
    rng, header = np.random.default_rng(6), Header(LEGACY_MODES[0b1001], 100)
    sent, step = data_spectra(header, rng.integers(2, 256, 102, np.uint8)), header.mode.half_spacing
    count, is_data = len(sent), LEGACY.is_data > 0
    drift = np.exp(1j * np.arange(count)[:, None] * (0.03 + 2e-4 * NUMBERS))
    arrived = ((sent * drift)[:, None] + 0.1 * normal(rng, count, 2, 64)).astype(np.complex64)
    weights, pilots = np.full((2, 64), 0.5, np.complex64), sent * ~is_data
    precisions = 150 * abs(LEGACY.training)
    trends, variance = tracking._first_trends(2, precisions), 1 / (2 * precisions.sum())
    rate_variance = 4 * variance / 64**2 + (0.003 * 2 * np.pi / 64) ** 2
    covariances = [np.diag([variance, rate_variance]), np.diag([variance / 256, 1.542e-11])]
    np.testing.assert_allclose(trends[:, [2, 4]], [c.diagonal() for c in covariances], rtol=1e-3)
    got = tracking.follow(arrived, 190, 80, weights, precisions, pilots, 4, step, trends)

    states, levels, symbols = np.zeros((2, 2)), step * np.array([-3, -1, 1, 3]), []
    for n in range(count):
        elapsed = 80 if n else 190
        ahead = np.array([[1, elapsed], [0, 1]])
        for k, walk in enumerate((tracking._PHASE_WALK, tracking._SLOPE_WALK)):
            states[k] = ahead @ states[k]
            covariances[k] = ahead @ covariances[k] @ ahead.T + np.diag([walk * elapsed, 0])
        clarity = (precisions * step**2) ** 2
        for trust in (abs(pilots[n]), is_data * clarity / (1 + clarity), None):
            z = arrived[n].mean(axis=0) * np.exp(-1j * (states[0, 0] + states[1, 0] * NUMBERS))
            if trust is None:
                symbols.append(z)
                break
            sliced = [levels[abs(part[:, None] - levels).argmin(1)] for part in (z.real, z.imag)]
            decided = (sliced[0] + 1j * sliced[1]) * is_data + pilots[n]
            belief = 2 / max(precisions @ abs(z - decided) ** 2 / 52, 1)
            products, energies = (x * decided.conj() * precisions * trust for x in (z, decided))
            reach = energies.real @ NUMBERS**2
            errors = np.angle(products.sum()), products.imag @ NUMBERS / reach
            for k, information in enumerate((min(energies.real.sum(), abs(products.sum())), reach)):
                gain = covariances[k][0] / (covariances[k][0, 0] + 1 / (belief * information))
                states[k] += gain * errors[k]
                covariances[k] = covariances[k] - np.outer(gain, covariances[k][0])
    np.testing.assert_allclose(got[0], symbols, atol=1e-3)
    np.testing.assert_allclose(got[1], sent, atol=1e-6)
    np.testing.assert_allclose(trends[:, :2], states, rtol=1e-2)
