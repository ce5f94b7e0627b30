"""One user's timing and CFO, from a training block that lies under other users' data.

With c[l] the block's correlation with the training at lag l, and W the inverse covariance of what
the user's window leaves, c[l]·W·c[l]ᴴ is the SINR of that path, whatever the others' power.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Samples
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.ofdm import to_spectra
from beamlock.phy.spatial.combining import band_covariances, combine, mvdr
from beamlock.phy.training.timing import window_offset

# A lag counts as a path if it stands this many deviations above chance.
_PATH_DEVIATIONS = 4.0
# Guard carriers give each path sidelobes of up to this share, which are no paths.
_SIDELOBE_SHARE = 0.05
# The paths within 10 dB of the strongest say when a user arrives.
_STRONG_SHARE = 0.1
# A step is wrong by a small share of its size, so one below this is the last.
_SETTLED_CFO = 0.05
_MOST_STEPS = 4
# Beyond half a carrier the slope says nothing.
_LARGEST_STEP = 0.5


class UserTiming(NamedTuple):
    """When a user's frame arrives. All but the CFO are sample indices."""

    start: int
    """Where to place the frame, so that its delay window holds the paths."""
    cfo: float
    first_path: int
    last_path: int


class TimingEstimator:
    """Refines the place and the CFO that the search has given."""

    def __init__(self, grid: ResourceGrid) -> None:
        size, self._grid = grid.fft_size, grid
        self.reach_samples = reach = min(grid.taps, (size - grid.taps) // 2)
        """How far it may move a frame."""
        self._near = np.arange(-reach, grid.taps + reach)
        # Two transforms make a correlation, if each has all bins and the second runs backwards.
        self._bins = ResourceGrid(size, 0, np.arange(size), np.zeros(1, np.int64), grid.taps)
        self._lags = replace(self._bins, carriers=-np.arange(size))
        self._matched = np.zeros((len(grid.users), size), np.complex64)
        self._matched[:, grid.bins] = grid.trainings.conj()
        instants = np.arange(size)[:, None] - (size - 1) / 2
        self._slope = (-1j * math.tau / size * instants).astype(np.complex64)
        self._beyond_window, self._all_lags = np.array([grid.taps, size]), np.array([0, size])

    def __call__(self, beams: Samples, first: int, user: int, start: int, cfo: float) -> UserTiming:
        """From a `start` within `reach_samples`, and a `cfo` within half a carrier.

        `beams[instant, beam]` begin at the sample index `first`.
        """
        lowest, highest, taps = (
            start - self.reach_samples,
            start + self.reach_samples,
            self._grid.taps,
        )
        for _ in range(_MOST_STEPS):
            cut = start
            block = beams[cut - first + self._grid.cyclic_prefix :][: self._grid.fft_size]
            step, profile = self._measure(block, user, cfo)
            near = profile[self._near]
            peak = float(near.max())
            floor = max(_PATH_DEVIATIONS * math.sqrt(beams.shape[1]), _SIDELOBE_SHARE * peak)
            start = min(max(cut + window_offset(profile, floor, taps), lowest), highest)
            cfo += step
            if abs(step) < _SETTLED_CFO and abs(start - cut) < taps / 4:
                break
        paths = self._near[~(near < min(max(floor, _STRONG_SHARE * peak), peak))]
        return UserTiming(start, cfo, cut + int(paths[0]), cut + int(paths[-1]))

    def _measure(self, block: Samples, user: int, cfo: float) -> tuple[float, Doubles]:
        """The CFO that is left, and the SINR beyond chance at each circular lag.

        A miss of δ scales c by sinc δ, so that c′/c, the slope over the CFO, is π²·δ/3.
        """
        (size, beams), window = block.shape, slice(self._grid.taps)
        both = np.concatenate([block, block * self._slope], axis=1)
        matched = to_spectra(self._bins, both, 0, cfo, 1 / size)[0] * self._matched[user]
        lags = to_spectra(self._lags, matched.T.copy(), 0, 0.0, 1.0).reshape(2, beams, size)
        others = band_covariances(lags[:1], self._beyond_window)
        weights, sinr = mvdr(lags[0], others, self._all_lags, 0.0)
        slopes = combine(lags[1:], weights)[0, window].real
        step = float(slopes @ sinr[window] / sinr[window].sum()) * 3 / math.pi**2
        step = min(max(step, -_LARGEST_STEP), _LARGEST_STEP) if math.isfinite(step) else 0.0
        # By chance a lag's SINR is the sum of one exponential for each beam.
        return step, np.subtract(sinr, beams, dtype=np.float64)
