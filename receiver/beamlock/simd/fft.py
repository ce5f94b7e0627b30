"""Sixteen FFTs at once, one in each lane, in place and unscaled.

Spectra stay in digit-reversed order: callers look up a bin's *slot* with `slot_of`, which is
cheaper than moving it. Any size works, and is the quicker the smaller its odd factor is.
"""

from functools import cache

import numpy as np

from beamlock.dtypes import Floats, Floats3, Indices, Samples, Samples1
from beamlock.simd.jit import kernel, optional_kernel, subkernel
from beamlock.simd.lanes import LANES, PART, Lanes, conj, times_j
from beamlock.simd.memory import broadcast, load, load_part, store, store_part

_Four = tuple[Lanes, Lanes, Lanes, Lanes]
_EIGHTH = complex(0.5**0.5, -(0.5**0.5))


@cache
def twiddle_factors(size: int) -> Samples:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


@cache
def bin_at(size: int) -> Indices:
    """[slot]: the bin that `fft` leaves there."""
    odd, order = size // (size & -size), np.zeros(1, np.int64)
    while order.size * odd < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return (np.arange(odd)[:, None] + odd * order).ravel()


@cache
def slot_of(size: int) -> Indices:
    """[bin]: where `fft` leaves it."""
    return np.argsort(bin_at(size))


@kernel
def fft(x: Floats3, twiddles: Samples1) -> None:
    """Transform as many rows of complex lanes as `twiddles`, from `twiddle_factors`, has."""
    size = twiddles.size
    span = size & -size
    if span < size:
        _odd_step(x, twiddles, False)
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
        _pair(x, size)


@optional_kernel
def inverse_fft(x: Floats3, twiddles: Samples1) -> None:
    """Undo `fft`, up to a factor of the size."""
    size = twiddles.size
    span = even = size & -size
    while span >= 4 and span != 8:
        span //= 4
    if span == 2:
        _pair(x, size)
    for first in range(0, size if span == 8 else 0, 8):
        for lane in range(0, LANES, PART):
            a, b, c, d = _merge(_load_four(x, first, 1, lane))
            e, f, g, h = _merge(_load_four(x, first + 4, 1, lane))
            f, g, h = f * _EIGHTH.conjugate(), times_j(g), times_j(h) * _EIGHTH.conjugate()
            _store_four((a + e, b + f, c + g, d + h), x, first, 1, lane)
            _store_four((a - e, b - f, c - g, d - h), x, first + 4, 1, lane)
    while span < even:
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
    if even < size:
        _odd_step(x, twiddles, True)


@optional_kernel
def _odd_step(x: Floats3, twiddles: Samples1, is_inverse: bool) -> None:
    """Between one transform and Q of a power of two, for the size's odd factor Q: direct DFTs."""
    size = twiddles.size
    part = size & -size
    rows = np.empty((size // part, 2, LANES), np.float32)
    for n in range(part):
        for q in range(len(rows)):
            store(load(x, q * part + n), rows, q)
        for r in range(len(rows)):
            summed, at = broadcast(0j), 0 if is_inverse else n * r
            for q in range(len(rows)):
                twiddle = twiddles[at]
                summed += load(rows, q) * (twiddle.conjugate() if is_inverse else twiddle)
                at += r * part + n * is_inverse
                at -= size * (at >= size)
            store(summed, x, r * part + n)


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
def _pair(x: Floats, size: int) -> None:
    for first in range(0, size, 2):
        a, b = load(x, first), load(x, first + 1)
        store(a + b, x, first)
        store(a - b, x, first + 1)
