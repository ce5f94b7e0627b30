"""Functions of lanes that kernels share."""

import math

import numpy as np

from beamlock.dtypes import Floats, Floats1, Floats3, Samples1, Samples2
from beamlock.simd.jit import kernel, optional_kernel, subkernel
from beamlock.simd.lanes import (
    IS_WIDE,
    LANES,
    Lanes,
    join,
    larger,
    nearest,
    real,
    times_j,
    weave_high,
    weave_low,
)
from beamlock.simd.memory import broadcast, load, prefetch, store, total, transpose

_COUNT = np.arange(LANES, dtype=np.float32)
# So many rows of lanes, and of a matrix beside them, stay in the first-level cache.
_CACHED_ROWS = 64


@subkernel
def phasor(angle_rad: Lanes) -> Lanes:
    """exp(j·angle), to about 1e-6: a series at a quarter of the angle, squared twice."""
    x = (angle_rad - nearest(angle_rad * (0.5 / math.pi)) * (2 * math.pi)) * 0.25
    square = x * x
    cosine = 1 + square * (-1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * (1 / 40320))))
    sine = x * (1 + square * (-1 / 6 + square * (1 / 120 + square * (-1 / 5040))))
    quarter = join(cosine, sine)
    half = quarter * quarter
    return half * half


@kernel
def fill_rotation(rotation: Samples1, cfo: float) -> None:
    """The diagonal of E(cfo), with zero phase at the block's centre.

    With that origin a small change of the CFO leaves the channel's phase alone.
    """
    size = rotation.size
    angle, times = 2 * math.pi * cfo / size, load(_COUNT, 0) - (size - 1) / 2
    for at in range(0, size, LANES):
        store(phasor((times + at) * angle), rotation, at)


@optional_kernel
def gather_rows(matrix: Samples2, first: int, step: int, count: int, out: Floats3) -> None:
    """out[column], in lane i, becomes matrix[first + i·step, column].

    Lanes from `count` on repeat the last row.
    """
    columns = matrix.shape[1]
    if columns < LANES // 2:
        for lane in range(LANES):
            for column in range(columns):
                value = matrix[np.uint64(first + min(lane, count - 1) * step), column]
                out[column, 0, lane], out[column, 1, lane] = value.real, value.imag
        return
    # Callers walk on through the matrix, and the processor does not foresee so many streams.
    ahead = LANES if step == 1 else max(1, 128 // columns)
    for tile in range(0, columns, LANES // 2):
        column = min(tile, columns - LANES // 2)
        for lane in range(count):
            prefetch(matrix, (first + ahead + lane * step) * columns + column)
        start = 2 * (first * columns + column)
        transpose(matrix, start, 2 * step * columns, count, out, 2 * LANES * column, LANES)


@optional_kernel
def mix_rows(matrix: Samples2, rows: Floats3, out: Floats3) -> None:
    """out = matrix @ rows, for complex lanes. As many sums at a time as the registers hold."""
    last = matrix.shape[0] - 1
    for first in range(0, last + 1, 4 if IS_WIDE else 2):
        i, j = np.uint64(first), np.uint64(min(first + 1, last))
        k, m = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        a = b = c = d = broadcast(0j)
        for row in range(matrix.shape[1]):
            value = load(rows, row)
            # By parts, since each then takes one fused instruction, and a complex product three.
            turned = times_j(value)
            a, b = a + value * matrix[i, row].real, b + value * matrix[j, row].real
            a, b = a + turned * matrix[i, row].imag, b + turned * matrix[j, row].imag
            if IS_WIDE:
                c, d = c + value * matrix[k, row].real, d + value * matrix[m, row].real
                c, d = c + turned * matrix[k, row].imag, d + turned * matrix[m, row].imag
        store(a, out, i)
        store(b, out, j)
        if IS_WIDE:
            store(c, out, k)
            store(d, out, m)


@optional_kernel
def project_rows(matrix: Samples2, columns: int, rows: Floats3, out: Floats3) -> None:
    """out = matrix[:, :columns]ᴴ @ rows, for complex lanes and an even count of columns."""
    clear_rows(out, columns)
    for first in range(0, matrix.shape[0], _CACHED_ROWS):
        for column in range(0, columns, 2 if IS_WIDE else 1):
            i, j = np.uint64(column), np.uint64(column + 1)
            # Real and imaginary parts have their own sums, so that no addition waits for another.
            a = b = c = d = broadcast(0j)
            for at in range(first, min(first + _CACHED_ROWS, matrix.shape[0])):
                row, value = np.uint64(at), load(rows, at)
                a, b = a + value * matrix[row, i].real, b + value * matrix[row, i].imag
                if IS_WIDE:
                    c, d = c + value * matrix[row, j].real, d + value * matrix[row, j].imag
            store(load(out, i) + a - times_j(b), out, i)
            if IS_WIDE:
                store(load(out, j) + c - times_j(d), out, j)


@subkernel
def invert(matrix: Floats) -> None:
    """Complex lanes, [row, column], by Gauss-Jordan in place. For positive definite ones."""
    count = matrix.shape[0]
    for pivot in range(count):
        scale = 1 / real(load(matrix, pivot, pivot))
        store(broadcast(1 + 0j), matrix, pivot, pivot)
        for column in range(count):
            store(load(matrix, pivot, column) * scale, matrix, pivot, column)
        for row in range(count):
            if row != pivot:
                factor = load(matrix, row, pivot)
                store(broadcast(0j), matrix, row, pivot)
                for column in range(count):
                    rest = load(matrix, row, column) - factor * load(matrix, pivot, column)
                    store(rest, matrix, row, column)


@subkernel
def clear_rows(rows: Floats, count: int) -> None:
    """Zero the first `count` rows of complex lanes."""
    for row in range(count):
        store(broadcast(0j), rows, row)


@optional_kernel
def lower_median(values: Floats1, count: int) -> float:
    """Of the first `count` values, by counting: quick for a few hundred."""
    best = math.inf
    for i in range(count):
        below = np.int32(0)
        for j in range(count):
            below += np.int32(values[j] <= values[i])
        if 2 * below >= count:
            best = min(best, values[i])
    return best


@subkernel
def largest(value: Lanes) -> float:
    """The largest of real lanes."""
    for _ in range(4):
        value = larger(weave_low(value, value), weave_high(value, value))
    return float(total(value) / LANES)


@subkernel
def wrapped(index: int, size: int) -> int:
    """index % size without a division, from −size to 2·size − 1."""
    return index + size * ((index < 0) - (index >= size))
