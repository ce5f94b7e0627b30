"""The columns of complex matrices: into lanes and back, and their means."""

import numpy as np

from beamlock.arrays import Floats, Samples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import load, spread, store


@kernel
def split_columns(matrix: Samples, lanes: Floats) -> None:
    """[row, column] to [vector of columns, row], padded with zeros."""
    rows, columns = matrix.shape
    for v in range(lanes.shape[0]):
        for row in range(rows):
            if (v + 1) * LANES <= columns:
                store(load(matrix, row, v * LANES), lanes, v, row)
                continue
            store(spread(0j), lanes, v, row)
            for lane in range(columns - v * LANES):
                value = matrix[row, v * LANES + lane]
                lanes[v, row, 0, lane], lanes[v, row, 1, lane] = value.real, value.imag


@kernel
def join_columns(lanes: Floats, matrix: Samples) -> None:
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
def column_means(matrix: Samples) -> tuple[Samples, Floats]:
    """Each column's mean, and its power over what chance would give: 1 on average, without DC."""
    rows, columns = matrix.shape
    means, energies = np.zeros(columns, np.complex64), np.zeros(columns, np.float32)
    for row in range(rows):
        for column in range(columns):
            value = matrix[row, column]
            means[column] += value
            energies[column] += value.real * value.real + value.imag * value.imag
    for column in range(columns):
        energies[column] = abs(means[column]) ** 2 / (energies[column] + 1e-30)
        means[column] *= 1 / rows
    return means, energies
