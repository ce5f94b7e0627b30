"""From equalized symbols to soft bits, in the order in which they left the encoder."""

import numpy as np

from beamlock.arrays import Bits, Floats, Samples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, imag, magnitude, real
from beamlock.simd.memory import greater_bits, load, spread, store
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
        self._places = places[..., layout.data_positions].transpose(0, 2, 1).ravel()
        self._places = self._places[packet.positions]
        self._signs = 1 - 2 * packet.scrambler[packet.positions].astype(np.int8)
        self._soft = np.zeros(self._places.size + LANES, np.float32)

    def __call__(self, symbols: Samples, weights: Floats) -> Floats:
        """`symbols` is [block, padded carrier]; `weights` are the inverse noise variances."""
        _demap(symbols, weights, self._step, self._planes)
        _gather(self._planes.ravel(), self._places, self._signs, self._soft)
        return self._soft


@kernel
def _demap(symbols: Samples, weights: Floats, step: float, planes: Floats) -> None:
    """In a Gray code each bit folds the axis once more: its soft value is the way to the fold."""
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
def _gather(values: Floats, places: np.ndarray, signs: np.ndarray, out: Floats) -> None:
    for i in range(places.size):
        out[i] = values[places[i]] * np.float32(signs[i])


@kernel
def hard_bytes(soft_bits: Floats, count: int) -> Bits:
    """The first `count` bytes of an uncoded packet. `soft_bits` has a vector to spare."""
    packet = np.empty(count + 1, np.uint8)
    for at in range(0, count, 2):
        mask = np.int64(greater_bits(load(soft_bits, 8 * at), spread(0.0)))
        # The mask has its first bit lowest, and a byte has it highest.
        mask = (mask & 0x5555) << 1 | mask >> 1 & 0x5555
        mask = (mask & 0x3333) << 2 | mask >> 2 & 0x3333
        mask = (mask & 0x0F0F) << 4 | mask >> 4 & 0x0F0F
        packet[at], packet[at + 1] = mask & 0xFF, mask >> 8
    return packet[:count]
