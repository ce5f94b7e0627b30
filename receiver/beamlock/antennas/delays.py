"""Kernels that give each antenna a delay of its own."""

import numpy as np

from beamlock.dtypes import Floats, Floats2, Indices1, Samples, Samples1, Samples2
from beamlock.simd.jit import optional_kernel


@optional_kernel
def shift_columns(samples: Samples2, shifts: Indices1, gains: Samples1) -> Samples:
    """out[n, m] = gains[m] · samples[n + shifts[m], m], or 0 beyond the ends."""
    instants, antennas = samples.shape
    out = np.empty((instants, antennas), np.complex64)
    for instant in range(instants):
        for antenna in range(antennas):
            origin = instant + shifts[antenna]
            if 0 <= origin < instants:
                out[instant, antenna] = gains[antenna] * samples[origin, antenna]
            else:
                out[instant, antenna] = 0
    return out


@optional_kernel
def filter_columns(values: Floats2, taps: Floats2) -> Floats:
    """out[n, c] = Σ taps[k, c] · values[n + k − centre, c], with zeros beyond the ends."""
    instants, columns = values.shape
    centre = len(taps) // 2
    out = np.zeros((instants, columns), np.float32)
    for instant in range(instants):
        total = out[instant]
        for tap in range(max(0, centre - instant), min(len(taps), instants + centre - instant)):
            weights, row = taps[tap], values[instant + tap - centre]
            for column in range(columns):
                total[column] += weights[column] * row[column]
    return out
