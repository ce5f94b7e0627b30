import numpy as np
import pytest

from beamlock.phy.spatial.beams import noise_floor, strongest_beams
from beamlock.phy.spatial.canceller import fit_contribution
from beamlock.phy.spatial.covariance import padded
from beamlock.phy.spatial.mvdr import combine, mvdr


def normal(rng, *shape):
    return (rng.standard_normal((*shape, 2), np.float32) / 2**0.5).view(np.complex64)[..., 0]


@pytest.mark.parametrize("beams", [1, 5, 16, 32])
def test_the_combiner_equals_its_formula(beams):
    rng = np.random.default_rng(beams)
    channel = normal(rng, 50, beams)
    residual = normal(rng, 9, 50, beams) + 10 * normal(rng, 9, 50, 1) * normal(rng, beams)
    weights, precision = mvdr(channel, residual, 3, loading=0.2)
    for band in (slice(0, 16), slice(16, 33), slice(33, 50)):
        rows = residual[:, band].reshape(-1, beams).astype(complex)
        covariance = rows.conj().T @ rows / len(rows) + 0.2 * np.eye(beams)
        white = np.linalg.solve(covariance, channel[band].conj().T).T
        gain = np.sum(white * channel[band], axis=1).real
        np.testing.assert_allclose(precision[band], gain, rtol=1e-2)
        np.testing.assert_allclose(weights[band], white / gain[:, None], rtol=1e-2, atol=2e-3)
    combined = combine(padded(residual), padded(weights))
    np.testing.assert_allclose(combined, np.sum(residual * weights, axis=2), rtol=1e-4, atol=1e-4)


def test_silence_gives_finite_weights():
    silence = np.zeros((2, 8, 4), np.complex64)
    assert all(np.isfinite(part).all() for part in mvdr(silence[0], silence, 2))
    assert not fit_contribution(silence[0], silence[0, :6, 0].copy()).any()
    assert noise_floor(silence[0, :4], 100) == 0


@pytest.mark.parametrize(("instants", "taps"), [(3000, 30), (2977, 7), (2971, 1)])
def test_the_echo_is_the_least_squares_fit(instants, taps):
    rng = np.random.default_rng(0)
    signal, samples = normal(rng, 2971), normal(rng, instants, 3)
    line = np.pad(signal, (0, 200))
    delayed = np.stack([np.roll(line, lag)[:instants] for lag in range(taps)], axis=1)
    samples += delayed @ normal(rng, taps, 3)
    expected = delayed @ np.linalg.lstsq(delayed, samples)[0]
    np.testing.assert_allclose(fit_contribution(samples, signal), expected, atol=1e-3)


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
    covariance = padded(np.pad(rows, ((0, 0), (0, 1))))
    floor = noise_floor(covariance.conj().T @ covariance / snapshots, snapshots)
    assert floor == pytest.approx(4, rel=0.12)
