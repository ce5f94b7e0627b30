import numpy as np
import pytest

from beamlock.antennas.clipping import clipped_share
from beamlock.coding.convolutional import convolve
from beamlock.coding.viterbi import mend, viterbi
from beamlock.phy.constellation import half_spacing, modulate, nearest_points
from beamlock.phy.equalized import Equalized
from beamlock.phy.soft_bits import SoftBits, hard_bytes
from beamlock.standards.native.decoder import user_decoders
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.packet import PacketFormat
from beamlock.standards.native.transmitter import Transmitter
from beamlock_tools.simulator import bench_top_config, paper_config
from support.signals import noise
from support.twins import twin_of


def test_viterbi_finds_the_likeliest_of_all_codewords():
    messages = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    codewords = np.array([2.0 * convolve(bits) - 1 for bits in messages])
    generator = np.random.default_rng(0)
    for sent in generator.integers(256, size=200):
        soft = (codewords[sent] + generator.normal(0, 1.5, 28)).astype(np.float32)
        assert viterbi(soft, 1)[0] == np.argmax(codewords @ soft)


def test_viterbi_mends_a_long_noisy_packet():
    generator = np.random.default_rng(1)
    packet = generator.integers(256, size=20_000, dtype=np.uint8)
    sent = 2.0 * convolve(np.unpackbits(packet)) - 1
    soft = (sent + generator.normal(0, 0.45, sent.size)).astype(np.float32)
    assert np.mean(soft * sent < 0) > 0.01
    np.testing.assert_array_equal(viterbi(soft, packet.size), packet)


@pytest.mark.parametrize("size", [1, 2, 611])
def test_a_clean_codeword_unwinds_to_its_packet(size):
    generator = np.random.default_rng(size)
    packet = generator.integers(256, size=size, dtype=np.uint8)
    sent = 2.0 * convolve(np.unpackbits(packet)) - 1
    soft = (sent * generator.uniform(0.01, 9, sent.size)).astype(np.float32)
    np.testing.assert_array_equal(mend(soft, size), packet)


@twin_of(hard_bytes)
@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_hard_bytes_undo_the_mapping_and_the_scrambler(bits):
    generator = np.random.default_rng(2)
    positions = np.array([0, 1, 3, 17, 30])
    sent = generator.integers(2, size=7 * positions.size * bits, dtype=np.uint8)
    symbols = noise(2, 7, 32) * np.float32(0.01)
    symbols[:, positions] += modulate(sent, bits).reshape(7, -1)
    scrambler = generator.integers(256, size=sent.size // 8, dtype=np.uint8)
    packet = hard_bytes(
        symbols,
        (32 * np.arange(7)[:, None] + positions).ravel(),
        bits,
        half_spacing(bits),
        scrambler,
    )
    np.testing.assert_array_equal(packet, np.packbits(sent)[: scrambler.size] ^ scrambler)


@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam", "256qam"])
def test_soft_bits_agree_in_sign_with_the_nearest_point(modulation):
    config = bench_top_config(1, user={"modulation": modulation})
    layout = Layout(config.waveform)
    packet = PacketFormat(layout, config.users[0])
    symbols = noise(3, 13, 208)
    soft = SoftBits(np.float32(layout.allocation(config.users[0]).is_data[1:]), packet)(
        symbols, np.ones(208, np.float32)
    )
    sent = np.empty_like(packet.scrambler)
    sent[packet.positions] = soft[: sent.size] > 0
    nearest = nearest_points(symbols[:, layout.data_positions].ravel(), packet.bits_per_symbol)
    remade = modulate(sent ^ packet.scrambler, packet.bits_per_symbol)
    np.testing.assert_allclose(remade, nearest, atol=1e-6)


def turned_frame(config, phases, slopes, variance):
    layout = Layout(config.waveform)
    grid = np.zeros((config.waveform.data_blocks, layout.carriers.size), np.complex64)
    sent = Transmitter(config, 0).symbols(b"tracked", 7)
    grid[:, layout.data_positions] = sent.reshape(len(grid), -1)
    grid[:, layout.pilot_positions] = layout.pilots(0)
    grid *= np.exp(1j * (phases[:, None] + np.outer(slopes, layout.carriers)))
    grid += noise(4, *grid.shape) * np.sqrt(variance).astype(np.float32)
    return sent, grid


@pytest.mark.parametrize("make_config", [paper_config, bench_top_config])
def test_tracking_leaves_only_the_noise(make_config):
    config = make_config(1, waveform={"data_blocks": 200})
    waveform, layout = config.waveform, Layout(config.waveform)
    turn = 2 * np.pi * waveform.block_samples / waveform.fft_size * np.arange(1, 201)
    wander = np.cumsum(np.random.default_rng(5).normal(0, np.radians(1), 200))
    sent, grid = turned_frame(config, 0.31 * turn + wander, 20e-6 * turn, 0.004)
    variance = np.full(layout.carriers.size, 0.004, np.float32)
    equalized = Equalized(user=0, symbols=grid, noise_variance=variance, cfo=0.3)
    decoder = user_decoders(config)[0]
    result = decoder.result(equalized, decoder(equalized), True)
    assert (result.sequence, result.payload) == (7, b"tracked")
    assert result.cfo == pytest.approx(0.31, abs=1e-3)
    assert np.mean(np.abs(result.symbols - sent) ** 2) == pytest.approx(0.004, rel=0.05)
    assert result.evm == pytest.approx(0.004**0.5, rel=0.03)
    assert result.sinr_db == pytest.approx(24, abs=0.3)


def test_soft_bits_use_each_carriers_own_noise():
    config = bench_top_config(1)
    variance = np.where(np.arange(208) % 7 == 0, 10, 0.01).astype(np.float32)
    _, grid = turned_frame(config, np.zeros(13), np.zeros(13), variance)
    equalized = Equalized(user=0, symbols=grid, noise_variance=variance, cfo=0.0)
    assert user_decoders(config)[0](equalized).contents == (7, b"tracked")


@pytest.mark.parametrize("step", [0, 0.05, 0.3, 1])
def test_rounding_alone_is_not_clipping(step):
    for seed in range(30):
        values = noise(seed, 256, 16).view(np.float32)
        rounded = np.round(values / step) * step if step else values
        assert clipped_share(rounded.view(np.complex64)) == 0


def test_the_clipped_share_is_counted():
    values = np.clip(noise(6, 256, 16).view(np.float32), -1.5, 1.5)
    expected = np.mean(np.abs(values) == 1.5)
    assert clipped_share(values.view(np.complex64)) == pytest.approx(expected, rel=0.1)
