"""Decoding of the 64-state code: by soft-decision Viterbi, but only where a sign is wrong.

Soft bits are positive for 1, and 0 where a bit was punctured. A packet of n bytes has 16·n + 12 of
them, and its path runs from and to the zero state. Their scale is free; `llr_scale`, if it is
known, makes log-likelihood ratios of them, and keeps faint ones from being rounded away.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from beamlock.coding import trellis
from beamlock.coding.convolutional import GENERATORS, TAIL_BITS
from beamlock.dtypes import Bits, Bits1, Floats, Floats1, Indices, Indices2
from beamlock.simd.integers import REVERSED
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, magnitude, root, smaller
from beamlock.simd.memory import broadcast, greater_bits, load, total

TYPICAL_SOFT = 160
"""What a typical soft bit is scaled to. It trades rounding against clipping at five times that."""
LEAST_STEPS_PER_LLR = 8
"""This clips at a log-likelihood ratio of 100, which leaves 10 dB for a wrong noise estimate."""
SCALE_SAMPLE_BYTES = 64
"""A long packet's typical soft bit is taken from about so many of its bytes."""
MARGIN_BYTES = 2
"""Of clean signs on both sides of a span that is mended: over two constraint lengths."""
MOST_MENDED = 0.5
"""Beyond this share of a packet, mending saves too little for the risk of doing it twice."""
# Masks over the 16 last coded bits, the newest lowest. An input is the sum of the first: the terms
# of a and b in a·g₁ + b·g₂ = 1. The second, y₁·g₂ + y₂·g₁, is 0 all along a codeword.
_INVERSE = sum(1 << lag for lag in (0, 2, 4, 5, 6, 8, 9))
_SYNDROME = sum(
    (generator >> (TAIL_BITS - age) & 1) << 2 * age + later
    for later, generator in enumerate(GENERATORS)
    for age in range(TAIL_BITS + 1)
)


def _sums_table() -> NDArray[np.uint16]:
    """[byte of 32 signs, its value]: its part in their last eight steps' inputs and syndromes."""
    table = np.zeros((4, 256), np.uint16)
    signs = (np.arange(256) << 8 * np.arange(4)[:, None])[..., None] >> np.arange(32) & 1
    for byte, mask in enumerate((_INVERSE, _SYNDROME)):
        for step in range(8):
            places = [17 + 2 * step - lag for lag in range(16) if mask >> lag & 1]
            table |= (signs[..., places].sum(axis=2) % 2 << 8 * byte + 7 - step).astype(np.uint16)
    return table


_SUMS = _sums_table()


def viterbi(soft_bits: Floats, packet_bytes: int, llr_scale: float = 0.0) -> Bits:
    """The likeliest bytes."""
    _check_size(soft_bits, packet_bytes)
    packet = np.empty(packet_bytes, np.uint8)
    _decode(soft_bits, llr_scale, np.array([[0, packet_bytes]]), packet)
    return packet


def mend(soft_bits: Floats, packet_bytes: int, llr_scale: float = 0.0) -> Bits | None:
    """Nearly always the same bytes, and much sooner; or None if too many signs are wrong."""
    _check_size(soft_bits, packet_bytes)
    packet, spans = _unwind(soft_bits, packet_bytes, _SUMS, int(MOST_MENDED * packet_bytes))
    if len(spans):
        _decode(soft_bits, llr_scale, spans, packet)
    return packet if packet.size else None


def _check_size(soft_bits: Floats, packet_bytes: int) -> None:
    if packet_bytes < 1 or soft_bits.size < 2 * (8 * packet_bytes + TAIL_BITS):
        raise ValueError(f"{soft_bits.size} soft bits hold no packet of {packet_bytes} bytes")


@kernel
def _unwind(
    soft_bits: Floats1, packet_bytes: int, sums: Annotated[NDArray[np.uint16], 2], most: int
) -> tuple[Bits, Indices]:
    """The bytes by the signs alone, and [span, (first byte, end)] where their syndrome is not 0.

    Both are empty if the spans would cover more than `most` bytes.
    """
    packet, spans = np.empty(packet_bytes + 1, np.uint8), np.empty((packet_bytes, 2), np.int64)
    count = covered = 0
    signs = np.int64(0)
    for byte in range(packet_bytes + 1):
        missing = 0 if byte < packet_bytes else 8 - TAIL_BITS  # steps, of the tail's byte
        newest = np.int64(greater_bits(load(soft_bits, byte * LANES - 2 * missing), broadcast(0.0)))
        signs, both = newest >> 2 * missing << LANES | signs >> LANES, 0
        for part in range(4):
            both ^= sums[part, np.uint64(signs >> 8 * part & 255)]
        packet[byte] = both
        if both >> 8 + missing:
            first, stop = max(0, byte - MARGIN_BYTES), min(packet_bytes, byte + 1 + MARGIN_BYTES)
            if not count or first > spans[count - 1, 1]:
                spans[count, 0], spans[count, 1], count = first, first, count + 1
            covered += stop - spans[count - 1, 1]
            spans[count - 1, 1] = stop
            if covered > most:
                return packet[:0], spans[:0]
    return packet[:packet_bytes], spans[:count]


@kernel
def _decode(soft_bits: Floats1, llr_scale: float, spans: Indices2, packet: Bits1) -> None:
    """Replace each span of `packet` by the likeliest path between the states at its two ends."""
    choices, tail = np.empty(8 * packet.size + 8, np.uint64), np.empty(LANES, np.float32)
    for i in range(LANES):  # the tail is shorter than a vector
        tail[i] = soft_bits[packet.size * LANES + min(i, 2 * TAIL_BITS - 1)]
    for span in range(len(spans)):
        first, stop = spans[span, 0], spans[span, 1]
        scale = max(
            TYPICAL_SOFT / _typical(soft_bits, first, stop), LEAST_STEPS_PER_LLR * llr_scale
        )
        metrics = trellis.start(REVERSED[packet[first - 1]] >> 2 if first else 0)
        for byte in range(first, stop):
            soft = trellis.soft_bits(soft_bits, byte * LANES, scale)
            metrics = trellis.advance(metrics, soft, choices, 8 * byte)
        # Going back, each step shifts an older input in, so the low six bits are the state.
        inputs = np.int64(REVERSED[packet[stop - 1]] >> 2)
        if stop == packet.size:
            trellis.advance(metrics, trellis.soft_bits(tail, 0, scale), choices, 8 * stop)
            inputs = np.int64(0)
            for step in range(8 * stop + TAIL_BITS - 1, 8 * stop - 1, -1):
                inputs = 2 * inputs + (np.int64(choices[step]) >> (inputs & 63) & 1)
        for byte in range(stop - 1, first - 1, -1):
            for back in range(8):
                choice = np.int64(choices[np.uint64(8 * byte + 7 - back)])
                inputs = inputs << 1 | choice >> (inputs & 63) & 1
            packet[np.uint64(byte)] = REVERSED[np.uint64(inputs >> TAIL_BITS & 255)]


@subkernel
def _typical(soft_bits: Floats, first: int, stop: int) -> float:
    """The square of the mean root, which a few loud carriers move less than they do the mean."""
    roots, count = broadcast(0.0), 0
    for byte in range(first, stop, (stop - first) // SCALE_SAMPLE_BYTES | 1):
        roots += root(smaller(magnitude(load(soft_bits, byte * LANES)), 1e30))
        count += LANES
    mean: float = total(roots) / count
    return mean * mean + 1e-30
