"""The few beams that hold a large array's signals, and the noise power beneath them."""

import numpy as np

from beamlock.dtypes import Doubles, Samples

# An eigenvalue below this share of the largest belongs to a dead antenna, or to padding.
_SILENT_SHARE = 1e-7
# Real radios' noise powers differ by about this factor.
_UNEVEN_NOISE = 1.3


def strongest_beams(samples: Samples, count: int) -> Samples:
    """An orthonormal [antenna, `count`] that spans the strongest eigenvectors of the samples.

    `samples[instant, antenna] @ basis` are the beams, and `beams @ basisᴴ` the antennas again.
    One step of subspace iteration, from snapshots spread over the time, comes close enough at
    a small part of an eigendecomposition's cost.
    """
    snapshots = samples[np.linspace(0, len(samples) - 1, count).astype(int)]
    start = np.linalg.qr(snapshots.conj().T)[0]
    basis: Samples = np.linalg.qr(((samples @ start).conj().T @ samples).conj().T)[0]
    return basis


def noise_floor(covariance: Samples, snapshots: int) -> float:
    """The mean of the smallest eigenvalues: of as many as white noise alone could spread so."""
    values: Doubles = np.linalg.eigvalsh(covariance).astype(np.float64)
    values = values[values > _SILENT_SHARE * values[-1]]
    if not values.size:
        return 0.0
    counts = np.arange(1, values.size + 1)
    means = np.cumsum(values) / counts
    # Each signal takes one snapshot's worth from the noise. The edge is Marchenko and Pastur's.
    free = np.maximum(snapshots - values.size + counts, 1)
    is_noise = values <= _UNEVEN_NOISE * means * (1 + np.sqrt(counts / free)) ** 2
    last = np.flatnonzero(is_noise)[-1]
    return float(means[last] * snapshots / free[last])
