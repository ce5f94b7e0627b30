"""How much of a stranger's block falls into a user's delay window by chance.

In one beam that share follows Beta(d, A − d), with A active carriers and d = taps·A/N.
"""

import math
from functools import cache

import numpy as np

from beamlock.dtypes import Doubles
from beamlock.phy.grid import ResourceGrid

# With so many dimensions outside the window, the threshold lies well below a share of 0.8.
_LONG_BLOCK_DIMENSIONS = 50


class NullDistribution:
    def __init__(self, grid: ResourceGrid, taps: int) -> None:
        carriers = grid.carriers.size
        self.mean = taps / grid.fft_size
        self.variance = self.mean * (1 - self.mean) / (carriers + 1)
        self._inside = self.mean * carriers
        self._outside = carriers - self._inside
        self._shares = np.linspace(0, 1, 2001)[1:-1]
        self._log_mass = self._log_mass_with(self._outside)
        self.least_share = cache(self._least_share)

    def _log_mass_with(self, outside: float) -> Doubles:
        shares = self._shares
        density: Doubles = (self._inside - 1) * np.log(shares) + (outside - 1) * np.log1p(-shares)
        return density - float(np.logaddexp.reduce(density))

    def _least_share(self, probability: float, fitted: int = 0) -> float:
        """The share that one beam exceeds with that probability.

        Taking out other users, by a joint fit of `fitted` unknowns, empties as many dimensions
        outside the window, and amplifies what is inside.
        """
        outside = self._outside - fitted
        if outside < 1:
            return 1.0
        log_tails = np.logaddexp.accumulate(self._log_mass_with(outside)[::-1])[::-1]
        share = float(np.interp(-math.log(probability), -log_tails, self._shares))
        inside = share * (self._inside + self._outside) / (self._inside + outside)
        return inside / (inside + 1 - share)

    def least_deviations(self, probability: float) -> float:
        """The same on the scale of the joint fit, which compares powers inside and outside."""
        share = self.least_share(probability)
        ratio = share / self._inside / ((1 - share) / self._outside)
        return 2 * (math.sqrt(ratio) - 1) / math.sqrt(1 / self._inside + 1 / self._outside)

    def evidence(self, share: float) -> float:
        """What one beam adds to a user's evidence, which is a sum over the beams."""
        return max(share - self.mean, 0) ** 2 / self.variance

    def least_evidence(self, beams: int, log_probability: float) -> float:
        """The Chernoff bound for independent beams.

        A multipath signal puts shifts of one block into several beams, so it crosses this bound
        more often than noise does. Only `least_share` holds for any signal.
        """
        tilts = np.geomspace(0.02, 20, 40)
        evidence = np.maximum(self._shares - self.mean, 0) ** 2 / self.variance
        log_moments = np.logaddexp.reduce(self._log_mass + tilts[:, None] * evidence, axis=1)
        return float(np.min((beams * log_moments - log_probability) / tilts))

    def cfo_grid(self, max_cfo: float) -> Doubles:
        """Trial CFOs. A miss of a quarter carrier costs a fifth of the share.

        Short blocks cannot afford that, because their threshold is close to a share of 1.
        """
        step = 0.5 if self._outside >= _LONG_BLOCK_DIMENSIONS else 0.25
        count = max(1, math.ceil(2 * max_cfo / step))
        return (np.arange(count) - (count - 1) / 2) * 2 * max_cfo / count
