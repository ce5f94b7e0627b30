"""Each antenna's power after the comb d[t] = x[t] − x[t − 4].

The comb takes out DC and leaking carriers, and weighs the rest of the band evenly enough.
"""

import numpy as np

from beamlock.dtypes import Floats1, Floats2, Samples2
from beamlock.simd.jit import optional_kernel
from beamlock.simd.lanes import LANES, conj, imag, power, real
from beamlock.simd.memory import broadcast, load, store

COMB_INSTANTS = 4
COMB_VARIANCE = 1.5
"""A mean of |d|² varies this many times as much as one of as many independent samples."""
OVERRUN_INSTANTS = LANES + 1
"""How far beyond its instants `comb_levels` may read."""
LEAST_POWER = 1e-30
"""Stands in for the power of a dead antenna."""


@optional_kernel
def comb_levels(samples: Samples2, start: int, count: int, powers: Floats1, work: Floats2) -> float:
    """Fill `powers[antenna]`, as far as it goes, with the mean |d|² of `count` instants.

    Returns the sum of each antenna's squared correlation with the next. All are NaN if `samples`
    lack those instants. `work` is [3, antennas + 16].
    """
    columns, antennas = samples.shape[1], powers.size
    if start < COMB_INSTANTS or start + count + OVERRUN_INSTANTS > len(samples):
        powers[:] = np.nan
        return np.nan
    # With few antennas a vector holds several instants.
    step = max(LANES // columns, 1)
    count -= count % step
    for column in range(0, antennas, LANES):
        energy, product = broadcast(0.0), broadcast(0j)
        for at in range(start, start + count, step):
            before = at - COMB_INSTANTS
            own = load(samples, at, column) - load(samples, before, column)
            next_ = load(samples, at, column + 1) - load(samples, before, column + 1)
            energy += power(own)
            product += own * conj(next_)
        store(energy, work[0], column)
        store(real(product), work[1], column)
        store(imag(product), work[2], column)
    for lane in range(step * columns - 1, columns - 1, -1):
        for kind in range(3):
            work[kind, lane - columns] += work[kind, lane]
    coherence = 0.0
    for antenna in range(antennas):
        powers[antenna] = work[0, antenna] / count + LEAST_POWER
        if antenna + 1 < antennas:
            cross = float(work[1, antenna]) ** 2 + float(work[2, antenna]) ** 2
            both = float(work[0, antenna]) * float(work[0, antenna + 1])
            coherence += cross / (both + LEAST_POWER**2)
    return coherence
