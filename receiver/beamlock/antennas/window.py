"""A window of the array's stream, calibrated, with zeros where the stream has no samples."""

import numpy as np

from beamlock.antennas.calibration import load_calibration
from beamlock.antennas.delays import filter_columns, shift_columns
from beamlock.config import Config
from beamlock.deferred import AnySamples, at_hand
from beamlock.dtypes import Samples, read_only
from beamlock.simd.jit import require


class WindowReader:
    """Cuts a window of instants out of the stream, and applies the calibration."""

    def __init__(self, config: Config) -> None:
        path = config.array.calibration
        self._calibration = load_calibration(path, config) if path else None
        if self._calibration:
            require(shift_columns, filter_columns)
        self.margin_samples = self._calibration.max_shift_samples if self._calibration else 0
        """How far beyond a window the calibration's delays reach."""

    def __call__(self, samples: AnySamples, first: int, count: int) -> Samples:
        """`samples[first : first + count]`: a read-only view, where nothing must be changed."""
        first, stop = first - self.margin_samples, first + count + self.margin_samples
        window = there = at_hand(samples[max(first, 0) : max(stop, 0)])
        if len(there) < stop - first:
            window = np.zeros((stop - first, there.shape[1]), np.complex64)
            window[max(-first, 0) : max(-first, 0) + len(there)] = there
        if self._calibration:
            window = self._calibration.apply(window)[self.margin_samples :][:count]
        return read_only(window)
