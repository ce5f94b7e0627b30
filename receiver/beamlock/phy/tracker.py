"""One user's constellation and pilots, set up for the kernels of `tracking`."""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy import tracking
from beamlock.phy.constellation import half_spacing
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import vectors_for
from beamlock.standards.native.layout import Layout

# Two cheap crystals, each off by 20 ppm.
_CLOCK_ERROR = 40e-6


class Track(NamedTuple):
    """The arrays' last axis is the active carriers, padded to whole vectors."""

    symbols: Samples
    """[data block, carrier], at rest on the constellation."""
    carriers: Floats
    """The table of `tracking`, with each carrier's weight and error."""
    path: Doubles
    """[phase | slope, block], the training block included."""
    cfo: float
    evm: float
    error_power: float
    """Noise and interference on the symbols. Unlike `evm` it counts wrong decisions too."""


class Tracker:
    def __init__(self, layout: Layout, bits_per_symbol: int, pilots: Samples) -> None:
        """`pilots` is [data block, active carrier], with 0 on the data carriers."""
        blocks, active = pilots.shape
        self.step = half_spacing(bits_per_symbol)
        self._top = self.step * (2 ** (bits_per_symbol // 2) - 1)
        self._turn_per_cfo = math.tau * layout.waveform.block_samples / layout.waveform.fft_size
        self.pilots = np.zeros((blocks, vectors_for(active) * LANES), np.complex64)
        self.pilots[:, :active] = pilots
        self._carriers = np.zeros((4, self.pilots.shape[1]), np.float32)
        self._carriers[tracking.NUMBER, :active] = layout.carriers
        self._carriers[tracking.IS_DATA, :active] = pilots[0] == 0
        self._data_symbols = max(int(np.count_nonzero(pilots == 0)), 1)

    def __call__(self, symbols: Samples, noise_variance: Floats, cfo: float) -> Track:
        """Follow `symbols[data block, active carrier]`, which turn by about `cfo`."""
        tracked, carriers, path, turn_rad, distance, error_power = tracking.follow(
            np.ascontiguousarray(symbols, np.complex64),
            np.ascontiguousarray(noise_variance, np.float32),
            self.pilots,
            self._carriers,
            self.step,
            self._top,
            cfo * self._turn_per_cfo,
            _CLOCK_ERROR * self._turn_per_cfo,
        )
        evm = math.sqrt(distance / self._data_symbols)
        return Track(tracked, carriers, path, turn_rad / self._turn_per_cfo, evm, error_power)

    def decisions(self, symbols: Samples, carriers: Floats) -> tuple[Samples, Floats]:
        """The means and variances of what was sent, from those two fields of a `Track`."""
        means, variances = np.empty_like(symbols), np.empty(symbols.shape, np.float32)
        tracking.soft_decisions(
            symbols, self.pilots, carriers, self.step, self._top, means, variances
        )
        return means, variances
