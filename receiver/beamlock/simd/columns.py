"""The columns of complex matrices: into lanes and back, their means, and their mixtures."""

import numpy as np

from beamlock.dtypes import Floats, Floats4, Samples, Samples2
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, power
from beamlock.simd.maths import mix_rows
from beamlock.simd.memory import broadcast, load, store


@kernel
def split_columns(matrix: Samples2, lanes: Floats4) -> None:
    """[row, column] to [vector of columns, row], padded with zeros."""
    rows, columns = matrix.shape
    for v in range(lanes.shape[0]):
        for row in range(rows):
            if (v + 1) * LANES <= columns:
                store(load(matrix, row, v * LANES), lanes, v, row)
                continue
            store(broadcast(0j), lanes, v, row)
            for lane in range(columns - v * LANES):
                value = matrix[row, v * LANES + lane]
                lanes[v, row, 0, lane], lanes[v, row, 1, lane] = value.real, value.imag


@kernel
def join_columns(lanes: Floats4, matrix: Samples2) -> None:
    """The reverse of `split_columns`."""
    rows, columns = matrix.shape
    for v in range(lanes.shape[0]):
        for row in range(rows):
            if (v + 1) * LANES <= columns:
                store(load(lanes, v, row), matrix, row, v * LANES)
                continue
            for lane in range(columns - v * LANES):
                value = complex(lanes[v, row, 0, lane], lanes[v, row, 1, lane])
                matrix[row, v * LANES + lane] = value


@kernel
def column_means(matrix: Samples2) -> tuple[Samples, Floats, float, float]:
    """Each column's mean, its power over what chance gives, and those ratios' mean and maximum."""
    rows, columns = matrix.shape
    means, ratios = np.zeros(columns, np.complex64), np.zeros(columns, np.float32)
    in_vectors = columns - columns % LANES
    for at in range(0, in_vectors, LANES):
        sums, energies = broadcast(0j), broadcast(0.0)
        for row in range(rows):
            sums += load(matrix, row, at)
            energies += power(load(matrix, row, at))
        store(sums, means, at)
        store(energies, ratios, at)
    ratio_sum = largest = 0.0
    for column in range(columns):
        for row in range(rows if column >= in_vectors else 0):
            means[column] += matrix[row, column]
            ratios[column] += matrix[row, column].real ** 2 + matrix[row, column].imag ** 2
        ratios[column] = (means[column].real ** 2 + means[column].imag ** 2) / (
            ratios[column] + 1e-30
        )
        means[column] *= 1 / rows
        ratio_sum, largest = ratio_sum + ratios[column], max(largest, ratios[column])
    return means, ratios, ratio_sum / columns, largest


@kernel
def normalized(matrix: Samples2, least_ratio: float) -> tuple[Samples, float, Samples]:
    """`scale`·`matrix` − `means`, and those two.

    `scale` brings the mean power to 1. A mean is 0 unless its ratio exceeds `least_ratio`.
    """
    values, energy = matrix.ravel().view(np.float32), np.float32(0)
    for at in range(values.size):
        energy += values[at] * values[at]
    scale = np.float32((energy / matrix.size + 1e-30) ** -0.5)
    out = np.empty_like(matrix)
    scaled = out.ravel().view(np.float32)
    for at in range(values.size):
        scaled[at] = values[at] * scale
    means, ratios, _, _ = column_means(out)
    for column in range(means.size):
        if ratios[column] > least_ratio:
            for row in range(out.shape[0]):
                out[row, column] -= means[column]
        else:
            means[column] = 0
    return out, float(scale), means


@kernel
def product(left: Samples2, right: Samples2) -> Samples:
    """left @ right. Once a frame, BLAS's code is out of the cache, and slower for small ones."""
    out = np.empty((left.shape[0], right.shape[1]), np.complex64)
    in_vectors = right.shape[1] - right.shape[1] % LANES
    tile = np.empty((right.shape[0] + left.shape[0], 2, LANES), np.float32)
    mixed = tile[right.shape[0] :]
    for at in range(0, in_vectors, LANES):
        for inner in range(right.shape[0]):
            store(load(right, inner, at), tile, inner)
        mix_rows(left, tile, mixed)
        for row in range(left.shape[0]):
            store(load(mixed, row), out, row, at)
    for column in range(in_vectors, right.shape[1]):
        for row in range(left.shape[0]):
            out[row, column] = 0
            for inner in range(left.shape[1]):
                out[row, column] += left[row, inner] * right[inner, column]
    return out
