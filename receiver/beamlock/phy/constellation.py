"""Square Gray-coded QAM of mean power 1."""

import math

import numpy as np

from beamlock.dtypes import Bits, Samples


def half_spacing(bits_per_symbol: int) -> float:
    """The distance from a point to its decision boundary."""
    return math.sqrt(1.5 / (2**bits_per_symbol - 1))


def modulate(bits: Bits, bits_per_symbol: int) -> Samples:
    """Map bits to symbols: the first half of a symbol's bits picks the real part."""
    axis_bits = bits_per_symbol // 2
    levels = np.arange(2**axis_bits)
    amplitudes = np.empty(levels.size, np.float32)
    amplitudes[levels ^ (levels >> 1)] = (2 * levels - levels[-1]) * half_spacing(bits_per_symbol)
    codes = bits.reshape(-1, axis_bits) @ (1 << np.arange(axis_bits - 1, -1, -1))
    return amplitudes[codes].view(np.complex64)


def nearest_points(symbols: Samples, bits_per_symbol: int) -> Samples:
    """Hard decisions."""
    step = half_spacing(bits_per_symbol)
    top = 2 ** (bits_per_symbol // 2) - 1
    axes = np.ascontiguousarray(symbols, np.complex64).view(np.float32)
    levels = np.clip(2 * np.floor(axes / (2 * step)) + 1, -top, top)
    points: Samples = (levels * step).astype(np.float32).view(np.complex64)
    return points
