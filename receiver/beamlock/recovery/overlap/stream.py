"""The samples that frames are read from: calibrated, and free of DC and of damage."""

from dataclasses import dataclass, replace

import numpy as np

from beamlock.antennas.window import WindowReader
from beamlock.deferred import AnySamples, at_hand
from beamlock.dtypes import Samples
from beamlock.phy.training.whitened_beams import without_damage

MOST_ENERGY = 1e24
"""More in a window is damage, which would soon overflow single precision."""
_DC_ROW_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class ArrayStream:
    """A piece of the array's stream. Windows are [instant, antenna], with zeros beyond it."""

    samples: AnySamples
    first_sample: int
    calibrate: WindowReader | None
    dc_row: Samples | None = None
    """The antennas' offsets, many times over: NumPy is slow to broadcast over a few antennas."""
    ready: tuple[int, Samples] = 0, np.zeros((0, 0), np.complex64)
    """An undamaged window that has been read already, behind its first sample's index."""

    @property
    def stop(self) -> int:
        return self.first_sample + len(self.samples)

    def until(self, stop: int) -> "ArrayStream":
        samples = self.samples[: max(stop - self.first_sample, 0)]
        first, window = self.ready
        count = stop - first - (self.calibrate.margin_samples if self.calibrate else 0)
        ready = first, window[: max(count, 0)]
        return ArrayStream(samples, self.first_sample, self.calibrate, self.dc_row, ready)

    def without_dc(self, offsets: Samples) -> "ArrayStream":
        return replace(self, dc_row=np.tile(offsets, _DC_ROW_SAMPLES))

    def raw(self, first: int, count: int) -> Samples:
        """Calibrated, with nothing taken out."""
        at = first - self.first_sample
        if self.calibrate:
            return self.calibrate(self.samples, at, count)
        window = np.ascontiguousarray(at_hand(self.samples[max(at, 0) : max(at + count, 0)]))
        if len(window) == count:
            return window
        padded = np.zeros((count, window.shape[1]), np.complex64)
        padded[max(-at, 0) :][: len(window)] = window
        return padded

    def unchecked(self, first: int, count: int) -> Samples:
        """With any damage left in, for a scan that would otherwise pass over it twice."""
        window, row = self.raw(first, count), self.dc_row
        if row is not None:
            window = window.copy()
            there = window[max(self.first_sample - first, 0) : max(self.stop - first, 0)].ravel()
            whole = there.size - there.size % row.size
            there[:whole].reshape(-1, row.size)[:] -= row
            there[whole:] -= row[: there.size - whole]
        return window

    def read(self, first: int, count: int) -> Samples:
        at, window = first - self.ready[0], self.ready[1]
        if 0 <= at <= len(window) - count:
            return window[at : at + count]
        window = self.unchecked(first, count)
        return window if np.vdot(window, window).real < MOST_ENERGY else without_damage(window)
