import numpy as np
import pytest

from beamlock import Transmitter
from beamlock.phy.constellation import modulate
from beamlock.phy.packet_reader import PacketReader
from beamlock.phy.soft_bits import SoftBits, _blend
from beamlock.standards.native.layout import Layout, layout_of
from beamlock.standards.native.packet import PacketFormat
from beamlock_tools.simulator import bench_top_config
from support.signals import noise
from support.twins import twin_of

SHAPE = (13, 208)


def is_data(config):
    return np.float32(layout_of(config).users[0].is_data[1:])


def set_up(**user):
    config = bench_top_config(1, user=user)
    layout = Layout(config.waveform)
    return config, layout, PacketFormat(layout, config.users[0])


@twin_of(_blend)
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam", "256qam"])
def test_blended_symbols_are_the_moments_over_all_points(modulation):
    config, layout, packet = set_up(modulation=modulation)
    bits, data = packet.bits_per_symbol, layout.data_positions
    labels = np.unpackbits(np.arange(2**bits, dtype=np.uint8)[:, None], axis=1)[:, -bits:]
    points = modulate(labels.ravel(), bits)
    coded = np.random.default_rng(bits).uniform(-1, 1, packet.positions.size - 5).astype("f4")
    sent = np.full(packet.positions.size, -1.0)
    sent[packet.positions[:-5]] = coded
    sent = (sent * (1 - 2.0 * packet.scrambler)).reshape(13, -1, 1, bits)
    chances = ((1 + sent * (2.0 * labels - 1)) / 2).prod(axis=3)

    means, variances = noise(1, *SHAPE), np.full(SHAPE, 0.3, np.float32)
    first, second = means.copy(), variances + abs(means) ** 2
    first[:, data] += 0.75 * (chances @ points - first[:, data])
    second[:, data] += 0.75 * (chances @ abs(points) ** 2 - second[:, data])
    SoftBits(is_data(config), packet).blend(coded, 0.75, means, variances)
    np.testing.assert_allclose(means, first, atol=1e-5)
    np.testing.assert_allclose(variances, second - abs(first) ** 2, atol=1e-5)


@pytest.mark.parametrize("code", ["none", "conv", "ldpc"])
def test_a_packet_that_passed_gives_back_its_symbols(code):
    config, layout, packet = set_up(code=code)
    sent = np.zeros(SHAPE, np.complex64)
    sent[:, layout.data_positions] = Transmitter(config, 0).symbols(b"again", 3).reshape(13, -1)
    reader = PacketReader(is_data(config), packet)
    guess, contents = reader(sent + 0.03 * noise(2, *SHAPE), np.full(SHAPE[1], 500, np.float32))
    assert contents == (3, b"again")
    means, variances = np.zeros_like(sent), np.zeros(SHAPE, np.float32)
    reader.improve(guess, means, variances, passed=True)
    np.testing.assert_allclose(means, sent, atol=1e-6)
    assert variances.max() < 1e-6
