"""A second look at a frame's timing, once the users that were found can be taken away.

The search places the window on the users that it sees. A weak user may arrive at the other
end of the prefix, and a weak tap may lie just outside.
"""

import numpy as np

from beamlock.dtypes import Doubles, Samples
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.training.presence import TrainingTest
from beamlock.phy.training.timing import window_offset

# No lag reaches this by chance, and a path under it is too weak to move a frame for.
_PATH_Z = 7.0
# A move must win this share of one user's power.
_WORTH_MOVING = 0.01


class Retimer:
    def __init__(self, grid: ResourceGrid, antennas: int, max_cfo: float) -> None:
        self._taps = grid.taps
        self._reach = max(0, min(grid.taps, (grid.fft_size // 2 - grid.taps) // 2))
        self._test = TrainingTest(grid, antennas, max_cfo, grid.taps + 2 * self._reach)

    def paths(self, block: Samples, users: list[int], cfos: Doubles) -> Doubles:
        """The share of the power of `users` at each circular lag; zeros if they do not show."""
        profile = self._test(np.roll(block, self._reach, axis=0), cfos, users).profile
        paths = np.roll(np.where(profile > _PATH_Z, profile, 0), -self._reach)
        shares: Doubles = paths / max(paths.sum(), 1e-30)
        return shares

    def offset(self, paths: Doubles) -> int:
        """How far to move the window, for the sum of all users' `paths`."""
        offset = window_offset(paths, 0.0, self._taps)
        gain = np.roll(paths, -offset)[: self._taps].sum() - paths[: self._taps].sum()
        return offset if gain > _WORTH_MOVING else 0
