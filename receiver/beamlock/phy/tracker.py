"""One user's constellation and pilots, set up for the kernels of `tracking`."""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy import tracking
from beamlock.phy.constellation import half_spacing
from beamlock.phy.grid import Allocation, ResourceGrid
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import vectors_for


class Oscillators(NamedTuple):
    """How far off the tracker expects them to be."""

    clock_error: float
    wander_rad2: float
    """The variance that the phase gains in a block."""


# Two cheap crystals, each off by 20 ppm.
USUAL = Oscillators(40e-6, math.radians(2.5) ** 2)


class Track(NamedTuple):
    """A user's frame with its phase followed. Carriers are padded to whole vectors."""

    symbols: Samples
    """[data block, carrier], at rest on the constellation."""
    carriers: Floats
    """The table of `tracking`, with each carrier's weight and error."""
    misfits: Floats
    """[data block]: its error, over what the equalizer foretold."""
    path: Doubles
    """[phase | slope, block], the training block included."""
    cfo: float
    evm: float
    error_power: float
    """Noise and interference on the symbols. Unlike `evm` it counts wrong decisions too."""


class Tracker:
    """Follows the phase and the sample clock of one user of a grid."""

    def __init__(self, grid: ResourceGrid, user: Allocation) -> None:
        blocks, self._active = user.known.shape
        self._turn_per_cfo = grid.turn_per_cfo
        pilots = np.zeros((blocks - 1, vectors_for(self._active) * LANES), np.complex64)
        is_data = np.zeros(pilots.shape, np.float32)
        pilots[:, : self._active], is_data[:, : self._active] = user.known[1:], user.is_data[1:]
        self.step = half_spacing(user.bits_per_symbol)
        top = self.step * (2 ** (user.bits_per_symbol // 2) - 1)
        self.pattern = tracking.Pattern(
            pilots, is_data, np.diff(grid.times, prepend=0), self.step, top
        )
        counts = is_data.sum(axis=0) + np.count_nonzero(pilots, axis=0)
        self._table = np.zeros((4, pilots.shape[1]), np.float32)
        self._table[tracking.NUMBER, : self._active] = grid.carriers
        self._table[tracking.SHARE] = (counts > 0) / np.maximum(counts, 1)
        self._has_pilots, self._data_symbols = bool(pilots.any()), max(int(is_data.sum()), 1)

    def __call__(
        self, symbols: Samples, noise_variance: Floats, cfo: float, oscillators: Oscillators = USUAL
    ) -> Track:
        """Follow `symbols[data block, active carrier]`, which turn by about `cfo`."""
        tracked, carriers, misfits, path, turn_rad, distance, error_power = tracking.follow(
            np.ascontiguousarray(symbols, np.complex64),
            np.ascontiguousarray(noise_variance, np.float32),
            self.pattern,
            self._table,
            self._has_pilots,
            cfo * self._turn_per_cfo,
            oscillators.clock_error * self._turn_per_cfo,
            oscillators.wander_rad2,
        )
        evm = math.sqrt(distance / self._data_symbols)
        return Track(
            tracked, carriers, misfits, path, turn_rad / self._turn_per_cfo, evm, error_power
        )

    def decisions(self, symbols: Samples, carriers: Floats) -> tuple[Samples, Floats]:
        """The means and variances of what was sent, from those two fields of a `Track`."""
        means, variances = np.empty_like(symbols), np.empty(symbols.shape, np.float32)
        tracking.soft_decisions(symbols, self.pattern, carriers, means, variances)
        return means, variances
