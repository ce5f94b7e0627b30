"""Kernels that read the training block's fit out of its lanes."""

import math

import numpy as np

from beamlock.dtypes import (
    Doubles1,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Indices1,
    Samples2,
    Samples3,
)
from beamlock.phy.joint.sync.fit_state import MOST_LOAD, Fit
from beamlock.simd.columns import join_columns
from beamlock.simd.jit import kernel, optional_kernel
from beamlock.simd.lanes import LANES, larger, real
from beamlock.simd.maths import largest, lower_median
from beamlock.simd.memory import broadcast, load, store, total

# Of z² by chance, for a normal z that is cut off at 0.
_SQUARE_MEAN, _SQUARE_VARIANCE = 0.5, 1.25
# The sum of fewer squares is far from normal.
_LEAST_POOLED_BEAMS = 8


@kernel
def pool_z_scores(z_scores: Floats3, beams: int, peak_z: Doubles1, pooled_z: Doubles1) -> None:
    """From [user, vector of beams]: each user's largest, and the larger of that and Σ z²'s own."""
    for k in range(z_scores.shape[0]):
        peaks = squares = broadcast(0.0)
        for v in range(z_scores.shape[1]):
            z = load(z_scores, k, v)
            peaks, squares = larger(peaks, z), squares + z * z
        pooled = (total(squares) - _SQUARE_MEAN * beams) / math.sqrt(_SQUARE_VARIANCE * beams)
        peak_z[k] = largest(peaks)
        pooled_z[k] = max(peak_z[k], pooled if beams >= _LEAST_POOLED_BEAMS else 0.0)


@kernel
def read_fit(
    fit: Fit,
    users: Indices1,
    taps: Samples3,
    residual: Samples2,
    unknowns: Floats2,
    errors: Floats1,
) -> None:
    """Fill `taps[user, dimension, beam]`, `residual[instant, beam]` and `unknowns[user, beam]`.

    `errors[user]` is Σ unknowns·σ², the energy of the error expected in the taps.
    """
    join_columns(fit.residual, residual)
    for row, k in enumerate(users):
        join_columns(fit.taps[k], taps[row])
        errors[row] = 0
        for b in range(fit.beams):
            unknowns[row, b] = fit.unknowns[k, b // LANES, b % LANES]
            errors[row] += unknowns[row, b] * fit.assumed_noise[b // LANES, b % LANES]


@optional_kernel
def thermal_noise(residual: Floats4, unknowns: Floats3, users: Indices1, beams: int) -> float:
    """The median over beams of Σₙ (Re r[n, b] − Re r[n, b + 1])²/(N − unknowns).

    That leaves out what far users leak, which is alike in neighbouring beams. The arrays are
    `Fit`'s.
    """
    vectors, size = residual.shape[:2]
    powers = np.empty((vectors, LANES), np.float32)
    for v in range(vectors):
        rough, spare = broadcast(0.0), broadcast(float(size))
        for instant in range(size):
            difference = real(load(residual, v, instant)) - load(residual, v, instant, 0, 1)
            rough += difference * difference
        for k in users:
            spare -= load(unknowns, k, v)
        store(rough / larger(spare, (1 - MOST_LOAD) * size), powers, v)
    return lower_median(powers.ravel(), beams)
