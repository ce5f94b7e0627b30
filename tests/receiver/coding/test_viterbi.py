import numpy as np
import pytest

from beamlock.coding import trellis
from beamlock.coding.convolutional import convolve
from beamlock.coding.viterbi import _decode, _unwind, mend, viterbi
from support import plain_viterbi as plain
from support.twins import twin_of


def codewords(count, size, seed=0):
    rng = np.random.default_rng(seed)
    packets = rng.integers(256, size=(count, size), dtype=np.uint8)
    return packets, np.array([2.0 * convolve(np.unpackbits(one)) - 1 for one in packets]), rng


@pytest.mark.parametrize("size", [1, 2, 67, 300])
def test_whole_numbers_up_to_the_limit_give_a_path_as_good_as_the_plain_twins(size):
    """No metric overflows, even where the bits are all as loud as can be and fit no codeword."""
    _, signs, rng = codewords(4, size)
    soft = rng.choice([-1, 1], signs.shape) * trellis.SOFT_LIMIT
    soft[0], soft[1, ::3] = signs[0] * trellis.SOFT_LIMIT, 0
    soft = soft.astype(np.float32)
    for row, theirs in zip(soft, plain.viterbi(soft, size), strict=True):
        ours = viterbi(row, size, llr_scale=1.0)
        assert convolve(np.unpackbits(ours)) @ row == convolve(np.unpackbits(theirs)) @ row


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_long_punctured_packet_at_any_scale(scale):
    (packet,), (signs,), rng = codewords(1, 44_000)
    kept = np.resize([1, 1, 1, 0, 0, 1], signs.size)
    soft = (scale * kept * (signs + 0.3 * rng.standard_normal(signs.size))).astype(np.float32)
    assert (soft * signs < 0).sum() > 100
    np.testing.assert_array_equal(viterbi(soft, packet.size), packet)


def test_loud_carriers_do_not_round_the_faint_ones_away():
    packets, signs, rng = codewords(20, 100)
    gains = np.where(rng.random(signs.shape) < 0.3, 300, 1)
    llrs = (2 * gains * (gains * signs + 0.6 * rng.standard_normal(signs.shape)) / 0.36).astype(
        "f4"
    )
    np.testing.assert_array_equal([viterbi(row, 100, llr_scale=1.0) for row in llrs], packets)


def test_mending_finds_a_wrong_sign_or_a_few_anywhere():
    (packet,), (signs,), _ = codewords(1, 30)
    for at in range(signs.size):
        for count in (1, 4):
            soft = signs.astype(np.float32)
            soft[at : at + count] *= -0.9
            np.testing.assert_array_equal(mend(soft, 30), packet)


def test_mending_agrees_with_viterbi_and_leaves_it_the_noisy_packets():
    packets, signs, rng = codewords(50, 600)
    noise = rng.standard_normal(signs.shape)
    soft = (signs + 0.36 * noise).astype(np.float32)
    assert (soft * signs < 0).sum(axis=1).min() > 10
    np.testing.assert_array_equal([mend(row, 600) for row in soft], packets)
    assert mend((signs[0] + 0.6 * noise[0]).astype(np.float32), 600) is None


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, -1e38])
def test_damaged_or_too_few_soft_bits(value):
    soft = np.full(172, value, np.float32)
    assert viterbi(soft, 10).size == 10
    with pytest.raises(ValueError, match="no packet of 10 bytes"):
        viterbi(soft[1:], 10)


@twin_of(_decode)
def test_both_viterbi_decoders_pick_the_same_path_even_when_it_is_wrong():
    random = np.random.default_rng(2)
    packets = random.integers(256, size=(3, 100), dtype=np.uint8)
    coded = np.array([convolve(np.unpackbits(packet)) for packet in packets])
    soft = (2.0 * coded - 1 + random.normal(size=coded.shape)).astype(np.float32)
    theirs = plain.viterbi(soft, 100)
    assert 0 < np.mean(theirs != packets) < 0.5
    np.testing.assert_array_equal(theirs, [viterbi(row, 100) for row in soft])


@twin_of(_unwind)
def test_a_few_wrong_signs_are_mended_as_the_plain_decoder_would():
    packets, signs, rng = codewords(3, 200, seed=3)
    soft = (signs * rng.uniform(0.5, 1, signs.shape)).astype(np.float32)
    soft[:, [7, 900, 903, 3205]] *= -1
    mended = [mend(row, 200) for row in soft]
    np.testing.assert_array_equal(mended, plain.viterbi(soft, 200))
    np.testing.assert_array_equal(mended, packets)
