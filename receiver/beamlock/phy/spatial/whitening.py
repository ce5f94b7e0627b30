"""Making what the antennas share white, so that a loud source counts no more than the noise.

A snapshot is a row y, so a covariance is E[yᴴ·y].
"""

import numpy as np

from beamlock.dtypes import Samples, Samples3
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj, larger, real, root
from beamlock.simd.memory import broadcast, load, store

# Single precision cannot resolve directions weaker than this share of the total power.
_LEAST_LOADING = 1e-6


def gram(samples: Samples) -> Samples:
    """XᴴX over the last two axes, [instant, antenna], with what damage spoils as zeros."""
    products: Samples = samples.conj().swapaxes(-1, -2) @ samples
    return products if np.isfinite(products).all() else np.nan_to_num(products, posinf=0, neginf=0)


@kernel
def whiteners(covariances: Samples3, loading: float) -> Samples:
    """For each C, the upper triangular W with Wᴴ·(C + loading·I)·W = I. So y·W is white.

    Cholesky's elimination, with a matrix in each lane.
    """
    count, size, _ = covariances.shape
    out, scales = np.zeros_like(covariances), np.empty(LANES, np.float32)
    for first in range(0, count, LANES):
        # Each pivot's column of C gives way to that of the inverse factor.
        lanes, work = min(LANES, count - first), np.zeros((size, size, 2, LANES), np.float32)
        for lane in range(lanes):
            matrix, trace = covariances[first + lane], 1e-30
            for i in range(size):
                trace += matrix[i, i].real + loading
            scales[lane] = scale = 1 / trace
            for i in range(size):
                for j in range(i + 1):
                    work[i, j, 0, lane] = matrix[i, j].real * scale
                    work[i, j, 1, lane] = matrix[i, j].imag * scale
                work[i, i, 0, lane] += loading * scale + _LEAST_LOADING
        for pivot in range(size):
            gain = 1 / root(larger(real(load(work, pivot, pivot)), 0.1 * _LEAST_LOADING))
            store(broadcast(1 + 0j), work, pivot, pivot)
            for j in range(pivot + 1):
                store(load(work, pivot, j) * gain, work, pivot, j)
            for i in range(size - 1, pivot, -1):
                factor = load(work, i, pivot) * gain
                for j in range(pivot + 1, i + 1):
                    store(load(work, i, j) - factor * conj(load(work, j, pivot) * gain), work, i, j)
                store(broadcast(0j), work, i, pivot)
                for j in range(pivot + 1):
                    store(load(work, i, j) - factor * load(work, pivot, j), work, i, j)
        for lane in range(lanes):
            for i in range(size):
                for j in range(i + 1):
                    value = complex(work[i, j, 0, lane], -work[i, j, 1, lane])
                    out[first + lane, j, i] = value * np.sqrt(scales[lane])
    return out
