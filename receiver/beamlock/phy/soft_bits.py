"""From equalized symbols to bits, soft or hard, in the order in which they left the encoder;
and back."""

from functools import lru_cache
from typing import Annotated, Protocol

import numpy as np
from numpy.typing import NDArray

from beamlock.coding.code import Code
from beamlock.dtypes import (
    Bits,
    Bits1,
    Floats,
    Floats1,
    Floats2,
    Floats3,
    Indices,
    Indices1,
    Samples,
    Samples2,
)
from beamlock.phy.constellation import half_spacing
from beamlock.simd.jit import kernel, optional_kernel, subkernel
from beamlock.simd.lanes import (
    LANES,
    Lanes,
    imag,
    join,
    larger,
    magnitude,
    nearest,
    power,
    real,
    smaller,
)
from beamlock.simd.memory import broadcast, load, store

Places = Annotated[NDArray[np.uint32], 1]
Signs = Annotated[NDArray[np.int8], 1]


class BitFormat(Protocol):
    """How a standard lays one user's packet onto the bits of its data symbols."""

    code: Code
    bits_per_symbol: int
    positions: Indices
    """Coded bit i is sent at `positions[i]`."""
    scrambler: Bits
    """In the order sent."""

    def unpack(self, packet: bytes) -> tuple[int, bytes] | None:
        """The sequence number and the payload, or None if the checksum fails."""


@lru_cache(maxsize=8)  # Users of one kind share the table, which keeps it in the cache.
def _places(is_data: bytes, positions: bytes, shape: tuple[int, int, int]) -> Places:
    """Where each coded bit lies in the planes of `demap`, which have that shape."""
    places = np.arange(np.prod(shape), dtype=np.uint32).reshape(shape).transpose(0, 2, 1)
    sent: Places = places[np.frombuffer(is_data, np.bool_).reshape(places.shape[:2])].ravel()
    return sent[np.frombuffer(positions, np.int64)]


class SoftBits:
    """Demaps, descrambles and deinterleaves; `blend` goes the other way. Positive means 1."""

    def __init__(self, is_data: Floats, packet: BitFormat) -> None:
        """`is_data` is 1 or 0, as [block, padded carrier]."""
        bits = packet.bits_per_symbol
        self._is_data, self._step = is_data, half_spacing(bits)
        self._shape = (len(is_data), bits, is_data.shape[1])
        self._places = _places((is_data > 0).tobytes(), packet.positions.tobytes(), self._shape)
        self._signs = 1 - 2 * packet.scrambler.view(np.int8)[packet.positions]

    def __call__(self, symbols: Samples, weights: Floats, trust: Floats | None = None) -> Floats:
        """`symbols` is [block, padded carrier]; `weights` are the inverse noise variances.

        `trust[block]` lowers those of some blocks.
        """
        planes = np.empty(self._shape, np.float32)
        demap(symbols, weights, self._step, planes)
        if trust is not None:
            planes *= trust[:, None, None]
        return _descrambled(planes, self._places, self._signs)

    def blend(self, bit_means: Floats, share: float, means: Samples, variances: Floats) -> None:
        """Mix `share` of the symbols that these coded bits make into [block, padded carrier].

        A bit's mean runs from −1 for a sure 0 to +1 for a sure 1. Pilots are left as they are.
        """
        planes = np.zeros(self._shape, np.float32)
        shares = self._is_data * share
        _blend(bit_means, self._places, self._signs, planes, self._step, shares, means, variances)


@kernel
def demap(symbols: Samples2, weights: Floats1, step: float, planes: Floats3) -> None:
    """In a Gray code each bit folds the axis once more: its soft value is the way to the fold.

    That is weight·x for an axis' first bit, and x′ = fold − |x| for the next. `symbols` is
    [block, padded carrier], and `planes` [block, bit, padded carrier].
    """
    blocks, bits, carriers = planes.shape
    axis_bits = bits // 2
    for block in range(blocks):
        for at in range(0, carriers, LANES):
            y, weight = load(symbols, block, at), load(weights, at)
            in_phase, quadrature = real(y), imag(y)
            for bit in range(axis_bits):
                store(in_phase * weight, planes, block, bit, at)
                store(quadrature * weight, planes, block, axis_bits + bit, at)
                fold = step * (1 << (axis_bits - 1 - bit))
                in_phase, quadrature = fold - magnitude(in_phase), fold - magnitude(quadrature)


@kernel
def _descrambled(planes: Floats3, places: Places, signs: Signs) -> Floats:
    """planes.flat[places]·signs"""
    values, soft = planes.ravel(), np.empty(places.size, np.float32)
    for i in range(places.size):
        soft[i] = values[places[i]]
    for i in range(places.size):
        soft[i] *= signs[i]
    return soft


@kernel
def _blend(
    bit_means: Floats1,
    places: Places,
    signs: Signs,
    planes: Floats3,
    step: float,
    shares: Floats2,
    means: Samples2,
    variances: Floats2,
) -> None:
    """The moments of independent bits' symbols, by undoing the folds, the last first:
    x = ±(fold − x′). Then those of a mixture, with a share w[block, carrier] of the new m′ and v′:

        m ← m + w·(m′ − m),    v ← v + w·(v′ − v) + w·(1 − w)·|m′ − m|².
    """
    values = planes.ravel()
    for i in range(bit_means.size):
        values[places[i]] = bit_means[i] * signs[i]
    for i in range(bit_means.size, places.size):  # the padding is zeros
        values[places[i]] = -signs[i]
    blocks, bits, carriers = planes.shape
    axis_bits = bits // 2
    for block in range(blocks):
        for at in range(0, carriers, LANES):
            in_phase = quadrature = energy = broadcast(0.0)
            for bit in range(axis_bits - 1, -1, -1):
                fold = step * (1 << (axis_bits - 1 - bit))
                energy += 2 * fold * (fold - in_phase - quadrature)
                in_phase = load(planes, block, bit, at) * (fold - in_phase)
                quadrature = load(planes, block, axis_bits + bit, at) * (fold - quadrature)
            mean, share = join(in_phase, quadrature), load(shares, block, at)
            old, variance = load(means, block, at), load(variances, block, at)
            growth = larger(energy - power(mean), 0) - variance + (1 - share) * power(mean - old)
            store(old + share * (mean - old), means, block, at)
            store(variance + share * growth, variances, block, at)


@optional_kernel
def hard_bytes(
    symbols: Samples2, positions: Indices1, bits: int, step: float, scrambler: Bits1
) -> Bits:
    """An uncoded packet, from the symbols at the flat `positions`. `scrambler` is packed."""
    packet = np.empty(scrambler.size, np.uint8)
    codes = np.empty(symbols.size, np.float32)
    word = held = filled = np.uint64(0)
    for block in range(symbols.shape[0]):
        for at in range(0, symbols.shape[1], LANES):
            y = load(symbols, block, at)
            in_phase, quadrature, code = real(y), imag(y), broadcast(0.0)
            for bit in range(bits // 2):
                code = (
                    2 * code + _is_positive(in_phase) * (1 << bits // 2) + _is_positive(quadrature)
                )
                fold = step * (1 << (bits // 2 - 1 - bit))
                in_phase, quadrature = fold - magnitude(in_phase), fold - magnitude(quadrature)
            store(code, codes, block * symbols.shape[1] + at)
    for position in positions:
        word = word << np.uint64(bits) | np.uint64(np.int32(codes[np.uint64(position)]))
        held += np.uint64(bits)
        if held >= 8 and filled < packet.size:
            held -= np.uint64(8)
            packet[filled] = np.uint8(word >> held) ^ scrambler[filled]
            filled += np.uint64(1)
    return packet


@subkernel
def _is_positive(x: Lanes) -> Lanes:
    return nearest(smaller(larger(x * 1e30, 0), 1))
