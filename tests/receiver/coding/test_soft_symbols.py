import numpy as np
import pytest

from beamlock.decoding.soft_bits import soft_modulate
from beamlock.waveform.constellation import modulate


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_soft_symbols_are_the_moments_over_all_points(bits):
    labels = np.unpackbits(np.arange(2**bits, dtype=np.uint8)[:, None], axis=1)[:, -bits:]
    points = modulate(labels.ravel(), bits)
    bit_means = np.random.default_rng(bits).uniform(-1, 1, (20, bits)).astype(np.float32)
    chances = ((1 + bit_means[:, None] * (2.0 * labels - 1)) / 2).prod(axis=2)
    means, variances = soft_modulate(bit_means.ravel(), bits)
    np.testing.assert_allclose(means, chances @ points, atol=1e-5)
    np.testing.assert_allclose(variances, chances @ abs(points) ** 2 - abs(means) ** 2, atol=1e-5)
