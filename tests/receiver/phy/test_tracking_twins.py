"""The kernels that track and demap one user, against plain NumPy."""

import numpy as np
import pytest

from beamlock.phy import soft_bits, tracking
from beamlock.phy.constellation import half_spacing, modulate, nearest_points
from beamlock.phy.tracker import Tracker
from beamlock.standards.native.layout import layout_of
from beamlock_tools.simulator import bench_top_config
from support.signals import noise
from support.twins import twin_of

GRID = layout_of(bench_top_config(1))
USER = GRID.users[0]
SHAPE, VARIANCE = USER.is_data[1:].shape, 0.004
TIMES = np.arange(1 + SHAPE[0])


def tracked(variance=VARIANCE):
    """What was sent, the same turned and noisy, and the tracker with its track of that."""
    bits = np.random.default_rng(0).integers(2, size=4 * np.prod(SHAPE), dtype=np.uint8)
    sent = np.where(USER.is_data[1:], modulate(bits, 4).reshape(SHAPE), USER.known[1:])
    turns = np.exp(1j * 0.102 * GRID.turn_per_cfo * TIMES[1:, None])
    symbols = sent * turns + variance**0.5 * noise(1, *SHAPE)
    tracker = Tracker(GRID, USER)
    return sent, symbols, tracker, tracker(symbols, np.full(SHAPE[1], variance), 0.1)


@twin_of(tracking.follow)
def test_a_steady_user_is_followed_by_the_line_through_its_phases():
    sent, symbols, _, track = tracked()
    phases = np.unwrap(np.append(0, np.angle(np.vecdot(sent, symbols))))
    line = np.polyfit(TIMES, phases, 1)
    # A block's own phase is wrong by 3 mrad.
    np.testing.assert_allclose(track.path[tracking.PHASE], np.polyval(line, TIMES), atol=1e-3)
    assert track.cfo == pytest.approx(line[0] / GRID.turn_per_cfo, abs=2e-5)
    slopes = track.path[tracking.SLOPE, 1:, None] * GRID.carriers
    assert np.abs(slopes).max() < 0.01
    expected = symbols * np.exp(-1j * (np.polyval(line, TIMES[1:, None]) + slopes))
    np.testing.assert_allclose(track.symbols, expected, atol=0.005)
    data = expected[USER.is_data[1:] > 0]
    evm = np.sqrt(np.mean(np.abs(data - nearest_points(data, 4)) ** 2))
    assert track.evm == pytest.approx(evm, rel=0.01)
    assert track.error_power == pytest.approx(np.mean(np.abs(expected - sent) ** 2), rel=0.02)


@twin_of(tracking.soft_decisions)
def test_soft_decisions_are_the_moments_over_all_points():
    *_, tracker, track = tracked(variance=0.04)
    points = modulate(np.unpackbits(np.arange(16, dtype=np.uint8)[:, None], 1)[:, 4:].ravel(), 4)
    weights = track.carriers[tracking.WEIGHT, :, None]
    chances = np.exp(-weights * np.abs(track.symbols[..., None] - points) ** 2)
    chances /= chances.sum(axis=2, keepdims=True)
    is_data, first = USER.is_data[1:] > 0, chances @ points
    means, variances = tracker.decisions(track.symbols, track.carriers)
    # The kernel's tanh is right to 2.4%.
    np.testing.assert_allclose(means, np.where(is_data, first, USER.known[1:]), atol=0.012)
    expected = (chances @ np.abs(points) ** 2 - np.abs(first) ** 2) * is_data
    np.testing.assert_allclose(variances, expected, atol=0.01)
    assert expected.max() > 0.1


@twin_of(tracking.rotate)
def test_symbols_are_turned_along_the_path():
    carriers, symbols = tracked()[3].carriers, noise(2, *SHAPE)
    path = np.random.default_rng(3).normal(size=(2, TIMES.size)) * [[3], [0.01]]
    phases, slopes = path[:, 1:, None] - path[:, :1, None]
    expected = symbols * np.exp(1j * (phases + slopes * GRID.carriers))
    tracking.rotate(symbols, carriers, path)
    np.testing.assert_allclose(symbols, expected, atol=1e-4)


@twin_of(soft_bits.demap)
@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_soft_bits_are_the_weighted_ways_to_the_folds(bits):
    symbols, weights = noise(4, 3, 32), np.abs(noise(5, 32))
    folded = [np.stack([symbols.real, symbols.imag], axis=1)]
    for fold in reversed(range(1, bits // 2)):
        folded.append(half_spacing(bits) * 2**fold - np.abs(folded[-1]))
    planes = np.empty((3, bits, 32), np.float32)
    soft_bits.demap(symbols, weights, half_spacing(bits), planes)
    expected = np.stack(folded, axis=2).reshape(planes.shape) * weights
    np.testing.assert_allclose(planes, expected, atol=1e-5)


@twin_of(soft_bits._descrambled)
def test_soft_bits_are_gathered_and_descrambled():
    rng, planes = np.random.default_rng(6), noise(7, 3, 4, 8).view(np.float32)
    places, signs = rng.permutation(planes.size)[:150].astype("u4"), rng.choice([-1, 1], 150)
    got = soft_bits._descrambled(planes, places, signs.astype(np.int8))
    np.testing.assert_array_equal(got, planes.flat[places] * signs)
