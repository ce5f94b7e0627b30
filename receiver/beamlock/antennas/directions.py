"""A user's angle and spread, from its channel across a uniform linear array.

The correlation between antennas d apart is r(d) = ∫ p(u)·exp(−j·2π·d·u) du, with
u = spacing·cos θ. Its phase gives the centre of p, and its decay the width, with no blur from
the array's own beam.
"""

import math

import numpy as np

from beamlock.dtypes import Doubles, Samples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj
from beamlock.simd.memory import broadcast, load, total

# The width is read at the first distance where the correlation has fallen below this.
_READ_AT = 0.8


@kernel
def describe(taps: Samples, spacing_wavelengths: float) -> Doubles:
    """For each of `taps[user, dimension, antenna]`: what `_direction` gives."""
    table = np.zeros((taps.shape[0], 3))
    for user in range(taps.shape[0]):
        power = _correlation(taps[user], 0).real + 1e-30
        for column, value in enumerate(_direction(taps[user], power, spacing_wavelengths)):
            table[user, column] = value
    return table


@kernel
def _correlation(taps: Samples, distance: int) -> complex:
    """r(distance) of `taps[dimension, antenna]`: summed over dimensions, averaged over pairs."""
    pairs = taps.shape[1] - distance
    in_vectors = pairs - pairs % LANES
    lanes, rest = broadcast(0j), 0j
    for d in range(taps.shape[0]):
        for antenna in range(0, in_vectors, LANES):
            lanes += load(taps, d, antenna + distance) * conj(load(taps, d, antenna))
        for antenna in range(in_vectors, pairs):
            rest += taps[d, antenna + distance] * taps[d, antenna].conjugate()
    return complex((total(lanes) + rest) / pairs)


@kernel
def _direction(
    taps: Samples, power: float, spacing_wavelengths: float
) -> tuple[float, float, float]:
    """The centre and half-width of the arrival angles in degrees, and |r(1)| / r(0)."""
    neighbours = _correlation(taps, 1)
    centre = -math.atan2(neighbours.imag, neighbours.real) / math.tau
    distance, far = 1, neighbours
    while abs(far) > _READ_AT * power and distance < taps.shape[1] // 2:
        distance = min(distance + 1 + distance // 3, taps.shape[1] // 2)
        far = _correlation(taps, distance)
    cycles = -math.atan2(far.imag, far.real) / math.tau
    centre = (cycles + round(centre * distance - cycles)) / distance
    # A flat p of half-width w has |r| = sinc(2π·d·w). This inverts sinc to within 2%.
    loss = max(0.0, 1 - abs(far) / power)
    half_width = math.sqrt(6 * loss) * (1 + 0.15 * loss + 0.13 * loss**3) / (math.tau * distance)
    low = _angle_deg((centre + half_width) / spacing_wavelengths)
    high = _angle_deg((centre - half_width) / spacing_wavelengths)
    fit = min(abs(neighbours) / power, 1.0)
    return _angle_deg(centre / spacing_wavelengths), (high - low) / 2, fit


@kernel
def _angle_deg(cosine: float) -> float:
    return math.degrees(math.acos(max(-1.0, min(cosine, 1.0))))
