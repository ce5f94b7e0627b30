"""Sixteen FFTs at once, one in each lane, in place and unscaled.

Spectra stay in bit-reversed order: callers look bins up with `bit_reversed`, which is cheaper
than moving them.
"""

from functools import cache

import numpy as np

from beamlock.arrays import Floats, Indices, Samples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import conj, times_j
from beamlock.simd.memory import load, store


@cache
def twiddles(size: int) -> Samples:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


@cache
def bit_reversed(size: int) -> Indices:
    """Where `fft` leaves each bin."""
    order = np.zeros(1, np.int64)
    while order.size < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


@kernel
def fft(x: Floats, turns: Samples) -> None:
    """Transform the first `turns.size` rows of complex lanes; `turns` is from `twiddles`."""
    size = turns.size
    span = size
    while span >= 4:
        quarter, step = span // 4, size // span
        for first in range(0, size, span):
            for k in range(quarter):
                i = first + k
                a, b = load(x, i), load(x, i + quarter)
                c, d = load(x, i + 2 * quarter), load(x, i + 3 * quarter)
                even, odd, near, far = a + c, b + d, a - c, times_j(b - d)
                b, c, d = even - odd, near - far, near + far
                if k:
                    b *= turns[np.uint64(2 * k * step)]
                    c *= turns[np.uint64(k * step)]
                    d *= turns[np.uint64(3 * k * step)]
                store(even + odd, x, i)
                store(b, x, i + quarter)
                store(c, x, i + 2 * quarter)
                store(d, x, i + 3 * quarter)
        span = quarter
    if span == 2:
        _pairs(x, size)


@kernel
def inverse_fft(x: Floats, turns: Samples) -> None:
    """Undo `fft`, up to a factor of the size."""
    size = turns.size
    span = size
    while span >= 4:
        span //= 4
    if span == 2:
        _pairs(x, size)
    while span < size:
        quarter = span
        span *= 4
        step = size // span
        for first in range(0, size, span):
            for k in range(quarter):
                i = first + k
                a, b = load(x, i), load(x, i + quarter)
                c, d = load(x, i + 2 * quarter), load(x, i + 3 * quarter)
                if k:
                    b = conj(conj(b) * turns[np.uint64(2 * k * step)])
                    c = conj(conj(c) * turns[np.uint64(k * step)])
                    d = conj(conj(d) * turns[np.uint64(3 * k * step)])
                even, odd, near, far = a + b, a - b, c + d, times_j(c - d)
                store(even + near, x, i)
                store(odd + far, x, i + quarter)
                store(even - near, x, i + 2 * quarter)
                store(odd - far, x, i + 3 * quarter)


@kernel
def _pairs(x: Floats, size: int) -> None:
    for i in range(0, size, 2):
        a, b = load(x, i), load(x, i + 1)
        store(a + b, x, i)
        store(a - b, x, i + 1)
