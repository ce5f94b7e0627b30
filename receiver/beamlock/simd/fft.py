"""Sixteen FFTs at once, one in each lane, in place and unscaled.

Spectra stay in bit-reversed order: callers look bins up with `bit_reversed`, which is cheaper
than moving them.
"""

from functools import cache

import numpy as np

from beamlock.dtypes import Floats, Floats3, Indices, Samples, Samples1
from beamlock.simd.jit import kernel, optional_kernel, subkernel
from beamlock.simd.lanes import LANES, PART, Lanes, conj, times_j
from beamlock.simd.memory import load, load_part, store, store_part

_Four = tuple[Lanes, Lanes, Lanes, Lanes]
_EIGHTH = complex(0.5**0.5, -(0.5**0.5))


@cache
def twiddle_factors(size: int) -> Samples:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


@cache
def bit_reversed(size: int) -> Indices:
    """Where `fft` leaves each bin."""
    order = np.zeros(1, np.int64)
    while order.size < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


@kernel
def fft(x: Floats3, twiddles: Samples1) -> None:
    """Transform as many rows of complex lanes as `twiddles`, from `twiddle_factors`, has."""
    size = twiddles.size
    span = size
    while span >= 4 and span != 8:
        quarter, step = span // 4, size // span
        for first in range(0, size, span):
            for k in range(quarter):
                for lane in range(0, LANES, PART):
                    a, b, c, d = _split(_load_four(x, first + k, quarter, lane))
                    if k:
                        b *= twiddles[np.uint64(2 * k * step)]
                        c *= twiddles[np.uint64(k * step)]
                        d *= twiddles[np.uint64(3 * k * step)]
                    _store_four((a, b, c, d), x, first + k, quarter, lane)
        span = quarter
    for first in range(0, size if span == 8 else 0, 8):
        for lane in range(0, LANES, PART):
            a, b, c, d = _load_four(x, first, 1, lane)
            e, f, g, h = _load_four(x, first + 4, 1, lane)
            _store_four(_split((a + e, b + f, c + g, d + h)), x, first, 1, lane)
            odd = a - e, (b - f) * _EIGHTH, times_j(g - c), times_j(h - d) * _EIGHTH
            _store_four(_split(odd), x, first + 4, 1, lane)
    if span == 2:
        _pair(x)


@optional_kernel
def inverse_fft(x: Floats3, twiddles: Samples1) -> None:
    """Undo `fft`, up to a factor of the size."""
    size = twiddles.size
    span = size
    while span >= 4 and span != 8:
        span //= 4
    if span == 2:
        _pair(x)
    for first in range(0, size if span == 8 else 0, 8):
        for lane in range(0, LANES, PART):
            a, b, c, d = _merge(_load_four(x, first, 1, lane))
            e, f, g, h = _merge(_load_four(x, first + 4, 1, lane))
            f, g, h = f * _EIGHTH.conjugate(), times_j(g), times_j(h) * _EIGHTH.conjugate()
            _store_four((a + e, b + f, c + g, d + h), x, first, 1, lane)
            _store_four((a - e, b - f, c - g, d - h), x, first + 4, 1, lane)
    while span < size:
        quarter = span
        span *= 4
        step = size // span
        for first in range(0, size, span):
            for k in range(quarter):
                for lane in range(0, LANES, PART):
                    a, b, c, d = _load_four(x, first + k, quarter, lane)
                    if k:
                        b = conj(conj(b) * twiddles[np.uint64(2 * k * step)])
                        c = conj(conj(c) * twiddles[np.uint64(k * step)])
                        d = conj(conj(d) * twiddles[np.uint64(3 * k * step)])
                    _store_four(_merge((a, b, c, d)), x, first + k, quarter, lane)


@subkernel
def _split(values: _Four) -> _Four:
    """The FFT of size 4."""
    a, b, c, d = values
    even, odd, near, far = a + c, b + d, a - c, times_j(b - d)
    return even + odd, even - odd, near - far, near + far


@subkernel
def _merge(values: _Four) -> _Four:
    a, b, c, d = values
    even, odd, near, far = a + b, a - b, c + d, times_j(c - d)
    return even + near, odd + far, even - near, odd - far


@subkernel
def _load_four(x: Floats, at: int, step: int, lane: int) -> _Four:
    a, b = load_part(x, at, lane), load_part(x, at + step, lane)
    return a, b, load_part(x, at + 2 * step, lane), load_part(x, at + 3 * step, lane)


@subkernel
def _store_four(values: _Four, x: Floats, at: int, step: int, lane: int) -> None:
    store_part(values[0], x, at, lane)
    store_part(values[1], x, at + step, lane)
    store_part(values[2], x, at + 2 * step, lane)
    store_part(values[3], x, at + 3 * step, lane)


@subkernel
def _pair(x: Floats) -> None:
    a, b = load(x, 0), load(x, 1)
    store(a + b, x, 0)
    store(a - b, x, 1)
