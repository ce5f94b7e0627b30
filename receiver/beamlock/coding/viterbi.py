"""Decoding of the 64-state code: by soft-decision Viterbi, or directly if no bit is wrong."""

import numpy as np

from beamlock.coding.convolutional import GENERATORS, TAIL_BITS
from beamlock.dtypes import Bits, Floats
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, larger, weave_high, weave_low
from beamlock.simd.memory import broadcast, greater_bits, load, store

_STATES = 1 << TAIL_BITS
# An input bit is the sum of the coded bits this far before the second of its own two. They are
# the terms of a and b in a·g₁ + b·g₂ = 1, which exist because the generators are coprime.
_INVERSE_LAGS = (0, 2, 4, 5, 6, 8, 9)


def _branch_signs() -> Floats:
    """[generator, state below 32]: +1 where input 0 gives output 1. The newest bit is lowest."""
    taps = [int(f"{generator:07b}"[::-1], 2) for generator in GENERATORS]
    parities = [[(2 * state & tap).bit_count() % 2 for state in range(32)] for tap in taps]
    return 2 * np.array(parities, np.float32) - 1


_SIGNS = _branch_signs()


@kernel
def unwind(soft_bits: Floats, packet_bytes: int) -> Bits:
    """The bytes behind a codeword with no wrong sign, fifty times as fast as `viterbi`."""
    packet, signs = np.empty(packet_bytes, np.uint8), np.int64(0)
    for byte in range(packet_bytes):
        newest = np.int64(greater_bits(load(soft_bits, byte * LANES), broadcast(0.0)))
        signs, sums, value = newest << LANES | signs >> LANES, np.int64(0), np.int64(0)
        for lag in _INVERSE_LAGS:
            sums ^= signs << lag
        for bit in range(8):
            value = 2 * value + (sums >> (LANES + 2 * bit + 1) & 1)
        packet[byte] = value
    return packet


def viterbi(soft_bits: Floats, packet_bytes: int) -> Bits:
    """The likeliest bytes for a path from and to the zero state. Positive soft bits mean 1."""
    return _decode(soft_bits, packet_bytes, _SIGNS)


@kernel
def _decode(soft_bits: Floats, packet_bytes: int, signs: Floats) -> Bits:
    """Sixteen states to a vector."""
    steps = 8 * packet_bytes + TAIL_BITS
    metrics = np.full(_STATES, np.float32(-1e30))
    metrics[0] = 0
    a, b = load(metrics, 0), load(metrics, LANES)
    c, d = load(metrics, 2 * LANES), load(metrics, 3 * LANES)
    choices = np.empty(steps, np.uint64)
    for step in range(steps):
        first, second = soft_bits[np.uint64(2 * step)], soft_bits[np.uint64(2 * step + 1)]
        # Both generators weigh the newest and the oldest bit, so one gain serves a butterfly.
        low = load(signs, 0, 0) * first + load(signs, 1, 0) * second
        high = load(signs, 0, LANES) * first + load(signs, 1, LANES) * second
        choices[step] = (
            np.uint64(greater_bits(c - low, a + low))
            | np.uint64(greater_bits(d - high, b + high)) << np.uint64(16)
            | np.uint64(greater_bits(c + low, a - low)) << np.uint64(32)
            | np.uint64(greater_bits(d + high, b - high)) << np.uint64(48)
        )
        low_0, low_1 = larger(a + low, c - low), larger(a - low, c + low)
        high_0, high_1 = larger(b + high, d - high), larger(b - high, d + high)
        a, b = weave_low(low_0, low_1), weave_high(low_0, low_1)
        c, d = weave_low(high_0, high_1), weave_high(high_0, high_1)
        if step % 64 == 63:
            # Keeps the metrics small enough for single precision in long frames.
            store(a, metrics, 0)
            a, b, c, d = a - metrics[0], b - metrics[0], c - metrics[0], d - metrics[0]

    packet = np.zeros(packet_bytes + 1, np.uint8)
    state = byte = np.int64(0)
    for step in range(steps - 1, -1, -1):
        bit = state & 1
        byte = byte >> 1 | bit << 7
        packet[np.uint64(step >> 3)] = byte
        oldest = np.int64(choices[np.uint64(step)] >> np.uint64(32 * bit + (state >> 1))) & 1
        state = state >> 1 | oldest << 5
    return packet[:packet_bytes]
