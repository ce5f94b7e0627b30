"""How much of a stranger's block falls into a user's delay window by chance.

In one whitened beam that share follows Beta(d, A − d), with A active carriers and
d = taps·A/N. A user's evidence is Σ over beams of ((share − mean)₊ / deviation)².
"""

import math

import numpy as np
from scipy.special import logsumexp

from beamlock.arrays import Doubles
from beamlock.waveform.layout import Layout


class ShareLaw:
    def __init__(self, layout: Layout, taps: int) -> None:
        carriers = layout.carriers.size
        self.mean = taps / layout.waveform.fft_size
        self.variance = self.mean * (1 - self.mean) / (carriers + 1)
        inside = self.mean * carriers
        self._outside = carriers - inside
        shares = np.linspace(0, 1, 2001)[1:-1]
        log_density = (inside - 1) * np.log(shares) + (self._outside - 1) * np.log1p(-shares)
        self._log_mass = log_density - logsumexp(log_density)
        self._evidence = np.maximum(shares - self.mean, 0) ** 2 / self.variance

    def threshold(self, beams: int, log_probability: float) -> float:
        """Evidence that chance exceeds with at most that probability, by the Chernoff bound."""
        tilts = np.geomspace(0.02, 20, 60)
        log_moments = logsumexp(self._log_mass + tilts[:, None] * self._evidence, axis=1)
        return float(np.min((beams * log_moments - log_probability) / tilts))

    def cfo_grid(self, max_cfo: float) -> Doubles:
        """Trial CFOs. A miss of a quarter carrier costs a fifth of the share.

        Short blocks cannot afford that, because their threshold is close to a share of 1.
        """
        step = 0.5 if self._outside >= 50 else 0.25 if self._outside >= 30 else 0.125
        count = max(1, math.ceil(2 * max_cfo / step))
        return (np.arange(count) - (count - 1) / 2) * 2 * max_cfo / count
