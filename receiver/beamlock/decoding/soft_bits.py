"""From equalized symbols to bits, soft or hard, in the order in which they left the encoder."""

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Bits, Floats, Indices, Samples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, Lanes, imag, larger, magnitude, nearest, real, smaller
from beamlock.simd.memory import broadcast, load, store
from beamlock.waveform.constellation import half_spacing
from beamlock.waveform.layout import Layout
from beamlock.waveform.packet import PacketFormat


class SoftBits:
    """Demaps, descrambles and deinterleaves. Positive means 1."""

    def __init__(self, layout: Layout, packet: PacketFormat, padded_carriers: int) -> None:
        bits, blocks = packet.bits_per_symbol, layout.waveform.data_blocks
        self._step = half_spacing(bits)
        self._planes = np.zeros((blocks, bits, padded_carriers), np.float32)
        places = np.arange(self._planes.size, dtype=np.uint32).reshape(self._planes.shape)
        sent_places = places[..., layout.data_positions].transpose(0, 2, 1).ravel()
        self._places = sent_places[packet.positions]
        self._signs = np.ones_like(self._planes)
        self._signs.flat[sent_places] = 1 - 2 * packet.scrambler.astype(np.float32)
        self._soft = np.zeros(self._places.size, np.float32)

    def __call__(self, symbols: Samples, weights: Floats) -> Floats:
        """`symbols` is [block, padded carrier]; `weights` are the inverse noise variances."""
        demap(symbols, weights, self._step, self._signs, self._planes)
        gather(self._planes, self._places, self._soft)
        return self._soft


@kernel
def demap(
    symbols: Samples, weights: Floats, step: float, signs: Floats | None, planes: Floats
) -> None:
    """In a Gray code each bit folds the axis once more: its soft value is the way to the fold.

    That is weight·x for an axis' first bit, and x′ = fold − |x| for the next. `symbols` is
    [block, padded carrier]. `planes`, and `signs` to multiply by, are [block, bit, padded carrier].
    """
    blocks, bits, carriers = planes.shape
    axis_bits = bits // 2
    for block in range(blocks):
        for at in range(0, carriers, LANES):
            y, weight = load(symbols, block, at), load(weights, at)
            in_phase, quadrature = real(y), imag(y)
            for bit in range(axis_bits):
                first, second = in_phase * weight, quadrature * weight
                if signs is not None:
                    first *= load(signs, block, bit, at)
                    second *= load(signs, block, axis_bits + bit, at)
                store(first, planes, block, bit, at)
                store(second, planes, block, axis_bits + bit, at)
                fold = step * (1 << (axis_bits - 1 - bit))
                in_phase, quadrature = fold - magnitude(in_phase), fold - magnitude(quadrature)


@kernel
def gather(planes: Floats, places: NDArray[np.uint32], out: Floats) -> None:
    """out[i] = planes.flat[places[i]]"""
    values = planes.ravel()
    for i in range(places.size):
        out[i] = values[places[i]]


def soft_modulate(bit_means: Floats, bits_per_symbol: int) -> tuple[Samples, Floats]:
    """Each symbol's mean and variance, from independent bits whose means run from −1 to +1.

    It undoes the folds of `demap`, the last first: x = ±(fold − x′).
    """
    axes = bit_means.reshape(-1, bits_per_symbol // 2)
    fold = half_spacing(bits_per_symbol)
    mean, power = fold * axes[:, -1], np.full(len(axes), fold**2, np.float32)
    for sign in axes.T[-2::-1]:
        fold *= 2
        mean, power = sign * (fold - mean), fold**2 - 2 * fold * mean + power
    variance = np.maximum(power - mean**2, 0)
    return mean.view(np.complex64), variance[::2] + variance[1::2]


@kernel
def hard_bytes(
    symbols: Samples, positions: Indices, bits: int, step: float, scrambler: Bits
) -> Bits:
    """An uncoded packet, from the symbols at `positions` in each block. `scrambler` is packed."""
    packet = np.empty(scrambler.size, np.uint8)
    codes = np.empty(symbols.shape[1], np.float32)
    word = held = filled = np.uint64(0)
    for block in range(symbols.shape[0]):
        for at in range(0, codes.size, LANES):
            y = load(symbols, block, at)
            in_phase, quadrature, code = real(y), imag(y), broadcast(0.0)
            for bit in range(bits // 2):
                code = (
                    2 * code + _is_positive(in_phase) * (1 << bits // 2) + _is_positive(quadrature)
                )
                fold = step * (1 << (bits // 2 - 1 - bit))
                in_phase, quadrature = fold - magnitude(in_phase), fold - magnitude(quadrature)
            store(code, codes, at)
        for position in positions:
            word = word << np.uint64(bits) | np.uint64(np.int32(codes[np.uint64(position)]))
            held += np.uint64(bits)
            if held >= 8 and filled < packet.size:
                held -= np.uint64(8)
                packet[filled] = np.uint8(word >> held) ^ scrambler[filled]
                filled += np.uint64(1)
    return packet


@kernel
def _is_positive(x: Lanes) -> Lanes:
    return nearest(smaller(larger(x * 1e30, 0), 1))
