import json
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from beamlock import ConfigError, Transmitter, parse_config
from beamlock.coding import choose_code
from beamlock.coding.ldpc import decoder
from beamlock.coding.ldpc.decoder import _decode
from beamlock.coding.ldpc.encoder import Encoder
from beamlock.coding.ldpc.graph import CORE_ROWS, graph_for
from beamlock_tools.codes.belief_propagation import propagate
from support.twins import twin_of

RATES = ["1/2", "2/3", "3/4", "5/6"]


def bits_of_checks(graph):
    """For each row, [edge, check]: places in the codeword."""
    turned = (np.arange(graph.lifting) + graph.shifts[:, None]) % graph.lifting
    bits = graph.columns[:, None] * graph.lifting + turned
    return [bits[graph.rows == row] for row in range(graph.row_count)]


def plain_min_sum(graph, llrs, iterations):
    """The kernel's twin. Returns the beliefs in the sent bits, and whether the core holds."""

    def box_plus(a, b):
        def f(x):
            return np.maximum(decoder.CORRECTION_REACH - x, 0) // 4

        return np.maximum(np.minimum(a, b) - f(np.abs(a - b)) + f(a + b), 0)

    beliefs = np.zeros(graph.column_count * graph.lifting, int)
    beliefs[graph.message_bits : graph.message_columns * graph.lifting] = 127
    steps = np.rint(llrs * np.float32(-decoder.STEPS_PER_LLR))
    beliefs[np.r_[graph.sent_runs]] = np.clip(steps, -decoder.CHANNEL_LIMIT, decoder.CHANNEL_LIMIT)
    rows = bits_of_checks(graph)
    messages = [0] * len(rows)
    for row in np.tile(decoder.layer_order(graph), iterations):
        q = np.clip(beliefs[rows[row]] - messages[row], -128, 127)
        a, b, c = np.sort(np.vstack([np.abs(q), np.full((3, graph.lifting), 127)]), axis=0)[:3]
        size = np.where(np.abs(q) == a, box_plus(b, c), box_plus(a, box_plus(b, c)))
        signs = np.where(q < 0, -1, 1)
        messages[row] = np.minimum(size, decoder.MESSAGE_LIMIT) * signs * signs.prod(axis=0)
        beliefs[rows[row]] = np.clip(q + messages[row], -128, 127)
    holds = not any(((beliefs[row] < 0).sum(axis=0) % 2).any() for row in rows[:CORE_ROWS])
    return beliefs[np.r_[graph.sent_runs]], holds


def through_noise(bits, snr_db, rng):
    variance = 10 ** (-snr_db / 10)
    received = 2.0 * bits - 1 + np.sqrt(variance) * rng.standard_normal(bits.shape)
    return (2 * received / variance).astype(np.float32)


def decode(code, llrs):
    (packet,) = code.decode(SimpleNamespace(soft=lambda: llrs, llr_scale=1.0))
    return packet


def test_frames_match_the_shared_vectors(shared):
    vectors = json.loads((shared / "vectors-ldpc.json").read_text())
    assert vectors
    for vector in vectors:
        tables = {
            "waveform": vector["waveform"],
            "array": {"antennas": 1},
            "users": [vector["user"]],
        }
        transmitter = Transmitter(parse_config(tables), vector["user"]["id"])
        frame = transmitter.frame(vector["payload"].encode(), vector["sequence"])
        expected = np.array(vector["real"]) + 1j * np.array(vector["imag"])
        np.testing.assert_allclose(frame, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("message_bits", "sent_bits", "base_graph", "lifting"),
    [
        (192, 384, 2, 32),
        (200, 400, 2, 26),
        (288, 346, 2, 36),
        (296, 356, 1, 14),
        (560, 1120, 2, 72),
        (568, 1136, 2, 64),
        (640, 1280, 2, 72),
        (648, 1296, 2, 72),
        (1072, 1600, 2, 112),
        (1072, 1599, 1, 52),
        (3824, 7648, 2, 384),
        (3832, 7664, 1, 176),
        (8448, 12672, 1, 384),
    ],
)
def test_the_standard_picks_graph_and_lifting(message_bits, sent_bits, base_graph, lifting):
    graph = graph_for(message_bits, sent_bits)
    assert (graph.base_graph, graph.lifting) == (base_graph, lifting)


def test_every_lifting_size_gives_codewords_that_satisfy_their_checks():
    rng, seen = np.random.default_rng(0), set()
    for message_bits in range(72, 8449, 24):
        for rate in (0.5, 0.75):
            graph = graph_for(message_bits, int(message_bits / rate))
            if (graph.base_graph, graph.lifting) in seen:
                continue
            seen.add((graph.base_graph, graph.lifting))
            message = rng.integers(0, 2, (1, message_bits), np.uint8)
            word = np.full(graph.column_count * graph.lifting, np.nan)
            word[: graph.message_columns * graph.lifting] = 0
            word[:message_bits] = message
            word[np.r_[graph.sent_runs]] = Encoder(graph)(message)
            sums = np.array([word[row].sum(axis=0) % 2 for row in bits_of_checks(graph)])
            assert np.nansum(sums) == 0  # a check on a bit that is not sent gives NaN
            assert np.isnan(sums).sum() <= 2 * graph.lifting
    assert len(seen) > 70


@twin_of(_decode)
@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("frame_bits", [160, 360, 700, 1300, 5000, 17_002])
def test_the_kernel_agrees_with_its_twin_to_the_bit(frame_bits, rate):
    rng, code = np.random.default_rng(frame_bits), choose_code("ldpc", frame_bits, rate)
    packet = rng.bytes(code.packet_bytes)
    llrs = through_noise(code.encode(packet), 11 * float(Fraction(rate)) - 2, rng)
    llrs[::50] *= 9
    kernel = decoder.Decoder(code.graph)
    _, beliefs, _ = kernel(llrs, 1.0, code.blocks, iterations=4, stop_early=False)
    blocks = llrs.reshape(code.blocks, -1)
    expected = [plain_min_sum(code.graph, block, 4)[0] for block in blocks]
    np.testing.assert_array_equal(beliefs, np.concatenate(expected))
    _, _, made = kernel(blocks[0], 1.0, 1)
    holds = [plain_min_sum(code.graph, blocks[0], count)[1] for count in (made - 1, made)]
    assert holds == [False, True] or (holds == [False, False] and made > decoder.PATIENCE)
    assert decode(code, through_noise(code.encode(packet), 10, rng)) == packet


def test_it_is_within_a_fifth_of_a_decibel_of_belief_propagation():
    code, errors = choose_code("ldpc", 1000), {}
    messages = np.random.default_rng(0).integers(0, 2, (200, code.message_bits), np.uint8)
    sent = Encoder(code.graph)(messages)
    ours, theirs = (through_noise(sent, snr, np.random.default_rng(1)) for snr in (1.2, 1.0))
    packets, _, _ = decoder.Decoder(code.graph)(ours.ravel(), 1.0, len(sent))
    errors["ours"] = (np.unpackbits(packets).reshape(messages.shape) != messages).any(1).sum()
    errors["theirs"] = (propagate(code.graph, theirs) != messages).any(1).sum()
    assert 0 < errors["ours"] <= errors["theirs"] < 60


def test_a_failed_block_still_knows_more_than_the_channel():
    rng, code = np.random.default_rng(2), choose_code("ldpc", 9984)
    packet = rng.bytes(code.packet_bytes)
    signs = 2.0 * code.encode(packet) - 1
    llrs = through_noise(code.encode(packet), 0.3, rng)
    guess = decode(code, llrs)
    assert guess != packet
    assert np.mean((guess.bit_means() - signs) ** 2) < 0.95 * np.mean(
        (np.tanh(llrs / 2) - signs) ** 2
    )


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, -1e38])
def test_damaged_soft_bits_give_a_packet_of_the_right_size(value):
    code = choose_code("ldpc", 700, "3/4")
    assert len(decode(code, np.full(700, value, np.float32))) == code.packet_bytes == 65


def test_a_rate_goes_only_with_ldpc():
    tables = {"waveform": {"sample_rate_hz": 1e6}, "array": {"antennas": 1}}
    with pytest.raises(ConfigError, match="code_rate"):
        parse_config(tables | {"users": [{"id": 0, "code": "conv", "code_rate": "3/4"}]})
