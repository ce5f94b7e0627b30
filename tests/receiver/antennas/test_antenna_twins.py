"""The kernels of `antennas` against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import optimize

from beamlock.antennas import clipping
from beamlock.antennas.angles import correlation
from beamlock.antennas.angles.aperture import Aperture
from beamlock.antennas.angles.path_refinement import refine_paths
from beamlock.antennas.angles.strongest_wave import strongest_waves
from beamlock.antennas.delays import filter_columns, shift_columns
from beamlock.antennas.sounding import climb_delays
from support.signals import noise
from support.twins import twin_of

CARRIERS = np.delete(np.arange(-26, 27), 26)


@twin_of(shift_columns)
def test_columns_are_shifted_and_scaled():
    samples, gains, shifts = noise(0, 20, 3), noise(1, 3), np.array([-4, 0, 7])
    padded = np.pad(samples, ((10, 10), (0, 0)))
    expected = np.take_along_axis(padded, 10 + np.arange(20)[:, None] + shifts, axis=0) * gains
    np.testing.assert_allclose(shift_columns(samples, shifts, gains), expected, atol=1e-6)


@twin_of(filter_columns)
def test_each_column_has_its_own_filter():
    values, taps = noise(2, 30, 3).view(np.float32), noise(3, 7, 3).view(np.float32)
    expected = [np.correlate(v, t, "same") for v, t in zip(values.T, taps.T, strict=True)]
    np.testing.assert_allclose(filter_columns(values, taps).T, expected, atol=1e-5)


@twin_of(clipping._count_near_peak)
def test_values_near_the_peak_are_counted():
    values = np.clip(noise(4, 512).view(np.float32), -1.4, 1.4)
    on_rail, near = (np.sum(np.abs(values) > share * 1.4) for share in (0.99, 0.8))
    assert clipping._count_near_peak(values) == (on_rail, near - on_rail)


@twin_of(climb_delays)
def test_delays_climb_to_the_top_of_a_dense_search():
    channel = np.exp(-2j * np.pi * np.outer(CARRIERS, [1.3, 6.8]) / 64) + 0.3 * noise(5, 52, 2)
    grid, delays = np.arange(0, 8, 1e-3), np.array([1.5, 7.0])
    means = np.exp(2j * np.pi * np.outer(grid, CARRIERS) / 64) @ channel / 52
    gains = climb_delays(channel.astype(np.complex64), CARRIERS, 64, delays)
    tops = np.abs(means).argmax(axis=0)
    np.testing.assert_allclose(delays, grid[tops], atol=1e-3)
    np.testing.assert_allclose(gains, means[tops, [0, 1]], atol=1e-3)


@twin_of(refine_paths)
def test_refined_paths_are_the_least_squares_fit():
    coordinates = np.random.default_rng(6).uniform(-1, 1, (9, 2))

    def columns(paths):
        waves = np.exp(2j * np.pi * paths[:, 1:] @ coordinates.T)
        ramps = np.exp(-2j * np.pi * paths[:, :1] * CARRIERS)
        return np.einsum("lm,ls->msl", waves, ramps).reshape(-1, len(paths))

    true = np.array([[0.02, 0.3, -0.2], [0.05, -0.1, 0.5]])
    channel = columns(true) @ [1, 0.5j] + 0.2 * noise(7, 9 * 52)

    def misfit(flat):
        design = columns(flat.reshape(2, 3))
        return (channel - design @ np.linalg.lstsq(design, channel)[0]).view(float)

    paths = true + np.array([0.003, 0.04, -0.04])
    best = optimize.least_squares(misfit, paths.ravel(), x_scale=0.01)
    _, residual = refine_paths(channel.reshape(9, 52), CARRIERS, coordinates, paths, 1e-9)
    np.testing.assert_allclose(paths.ravel(), best.x, atol=1e-4)
    np.testing.assert_allclose(residual.ravel().view(float), best.fun, atol=1e-3)


@twin_of(strongest_waves)
def test_the_strongest_wave_is_the_top_of_a_dense_search():
    around = 2 * np.pi * np.arange(8) / 8
    aperture = Aperture(0.6 * np.stack([np.cos(around), np.sin(around), 0 * around], axis=1))
    places = aperture.coordinates
    channel = noise(8, 3, 1) * np.exp(2j * np.pi * places @ [0.5, -0.4]) + 0.2 * noise(9, 3, 8)
    ticks = np.arange(-1, 1, 0.004)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    powers = np.sum(np.abs(np.exp(-2j * np.pi * grid @ places.T) @ channel.T) ** 2, axis=1)
    searched = aperture.grid, aperture.grid_weights, aperture.grid_step
    [[*k, share]] = strongest_waves(channel[None].astype(np.complex64), places, *searched)
    np.testing.assert_allclose(k, grid[powers.argmax()], atol=0.004)
    assert share == pytest.approx(powers.max() / (8 * np.sum(np.abs(channel) ** 2)), rel=1e-3)


def plain_centre_and_width(channel):
    """Of u, from `channel[..., antenna along the axis]`; then |r(1)| / r(0)."""
    count = channel.shape[-1]
    distances = np.arange(count // 2 + 1)
    r = np.array([np.mean(channel[..., d:] * channel[..., : count - d].conj()) for d in distances])
    losses = 1 - np.abs(r) / r[0].real
    far = next(iter(distances[losses >= 0.2]), distances[-1])
    width = optimize.brentq(lambda w: np.sinc(2 * far * w) - (1 - losses[far]), 0, 0.5 / far)
    return -np.unwrap(np.angle(r))[far] / (2 * np.pi * far), width, 1 - losses[1]


def spread_waves(centre, width, antennas):
    """[dimension, antenna], with u evenly spread about its centre."""
    cycles = np.outer(centre + width * np.linspace(-1, 1, 41), np.arange(antennas))
    return np.exp(-2j * np.pi * cycles)


@twin_of(correlation.line_directions)
@pytest.mark.parametrize(("antennas", "width"), [(8, 0.06), (37, 0.02)])
def test_a_lines_direction_follows_from_its_correlation(antennas, width):
    channel = spread_waves(0.2, width, antennas) + 0.02 * noise(10, 41, antennas)
    centre, width, fit = plain_centre_and_width(channel)
    [row], _ = correlation.line_directions(channel[None].astype(np.complex64), 0.5)
    low, middle, high = np.degrees(np.arccos((centre + np.array([width, 0, -width])) / 0.5))
    assert row[correlation.DOA_DEG] == pytest.approx(middle, abs=0.02)
    assert row[correlation.SPREAD_DEG] == pytest.approx((high - low) / 2, rel=0.02)
    assert row[correlation.FIT] == pytest.approx(fit, rel=1e-4)


@twin_of(correlation.panel_directions)
def test_a_panels_direction_follows_from_its_rows_and_columns():
    channel = spread_waves(-0.1, 0.01, 4)[:, :, None] * spread_waves(0.2, 0.05, 6)[:, None]
    channel += 0.02 * noise(11, 41, 4, 6)
    x, _, x_fit = plain_centre_and_width(channel)
    z, _, z_fit = plain_centre_and_width(channel.transpose(0, 2, 1))
    [row], _ = correlation.panel_directions(channel.reshape(1, 41, 24).astype("F"), 0.5, 6)
    elevation = np.arcsin(-z / 0.5)
    doa = np.arccos(x / (0.5 * np.cos(elevation)))
    got = row[[correlation.DOA_DEG, correlation.ELEVATION_DEG]]
    np.testing.assert_allclose(got, np.degrees([doa, elevation]), atol=0.02)
    assert row[correlation.FIT] == pytest.approx(min(x_fit, z_fit), rel=1e-4)


@twin_of(correlation.one_path_signature)
def test_one_paths_signature_is_a_power_step_from_the_strongest_dimension():
    channel = noise(12, 5, 1) * noise(13, 19) + np.float32(0.05) * noise(14, 5, 19)
    strongest = channel[np.linalg.norm(channel, axis=1).argmax()]
    expected = (channel.conj() @ strongest) @ channel / np.vdot(strongest, strongest)
    np.testing.assert_allclose(correlation.one_path_signature(channel), expected, atol=1e-5)
    assert correlation.one_path_signature(noise(15, 5, 19)) is None
