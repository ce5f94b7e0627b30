"""A user's angle and spread, from its channel across a uniform linear array.

The correlation between antennas d apart is r(d) = ∫ p(u)·exp(−j·2π·d·u) du, with
u = spacing·cos θ. Its phase gives the centre of p, and its decay the width, with no blur from
the array's own beam.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from beamlock.array.beamspace import SpatialFft
from beamlock.arrays import Samples
from beamlock.config import Array

# The width is read at the distance where the correlation has fallen to this.
_READ_AT = 0.75


class Direction(NamedTuple):
    doa_deg: float | None = None
    spread_deg: float | None = None
    array_fit: float | None = None


class DirectionFinder:
    def __init__(self, array: Array, users: int, dimensions: int) -> None:
        self._spacing, self._antennas = array.spacing_wavelengths, array.antennas
        self._taps = np.zeros((users, dimensions, array.antennas), np.complex64)
        self._spectrum = SpatialFft(users * dimensions, array.antennas, 2 * array.antennas)
        self._correlation = SpatialFft(users, 2 * array.antennas, 2 * array.antennas, inverse=True)
        self._pairs = np.arange(array.antennas, array.antennas // 2 - 1, -1, dtype=np.float32)

    def __call__(self, taps: Samples) -> list[Direction]:
        """One direction for each user of `taps[user, dimension, antenna]`."""
        self._taps[: len(taps)] = taps
        spectra = self._spectrum(self._taps.reshape(-1, self._antennas))
        spectra = spectra.reshape(*self._taps.shape[:2], -1)
        sums = self._correlation((spectra * spectra.conj()).sum(axis=1))
        correlations = sums[: len(taps), : self._pairs.size] / self._pairs
        return [self._direction(row.tolist()) for row in correlations]

    def _direction(self, correlation: list[complex]) -> Direction:
        power = correlation[0].real
        if not power > 0:
            return Direction()
        centre, distance = -cmath.phase(correlation[1]) / math.tau, 1
        while distance + 1 < len(correlation) and abs(correlation[distance]) > _READ_AT * power:
            distance += 1
        turn = correlation[distance] * cmath.exp(1j * math.tau * distance * centre)
        centre -= cmath.phase(turn) / (math.tau * distance)
        # A flat p of half-width w has |r| = sinc(2π·d·w). This inverts sinc to within 2%.
        loss = max(0.0, 1 - abs(turn) / power)
        half_width = math.sqrt(6 * loss) * (1 + 0.15 * loss + 0.13 * loss**3) / math.tau / distance
        low, doa_deg, high = (
            math.degrees(math.acos(max(-1.0, min((centre + side) / self._spacing, 1.0))))
            for side in (half_width, 0.0, -half_width)
        )
        return Direction(doa_deg, (high - low) / 2, min(abs(correlation[1]) / power, 1.0))
