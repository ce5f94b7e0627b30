"""The samples that a stretch may read: calibrated, free of DC, and less the cancelled frames."""

from typing import NamedTuple

import numpy as np

from beamlock.antennas.window import WindowReader
from beamlock.dtypes import Samples, read_only

# Each antenna's DC is the median of the means of a few short runs, which no one frame can sway.
_DC_RUNS, _DC_RUN_SAMPLES = 9, 256
# Less than this, against the scatter between the runs, is not worth a pass over the samples.
_LEAST_DC = 4.0


class Echo(NamedTuple):
    """A frame as it arrived."""

    first_sample: int
    samples: Samples


class Air:
    def __init__(self, read: WindowReader, samples: Samples, first_sample: int) -> None:
        self._read, self._samples = read, samples
        self._dc: Samples | None = None
        self.first_sample, self.stop = first_sample, first_sample + len(samples)
        self.antennas: int = samples.shape[1]
        self.cancelled: dict[int, Echo] = {}

    def remove_dc(self, start: int, stop: int) -> None:
        """From now on, take out the offsets that the antennas have from `start` to `stop`."""
        if stop - start < _DC_RUNS * _DC_RUN_SAMPLES:
            return
        firsts = range(start, stop - _DC_RUN_SAMPLES + 1, (stop - start) // _DC_RUNS)[:_DC_RUNS]
        runs = np.stack([self.read(first, _DC_RUN_SAMPLES) for first in firsts])
        means = np.full(_DC_RUN_SAMPLES, 1 / _DC_RUN_SAMPLES, np.float32) @ runs.view(np.float32)
        offsets = np.sort(means, axis=0)[_DC_RUNS // 2]
        scatter = np.sort(np.square(means - offsets).sum(axis=1))[_DC_RUNS // 2]
        if offsets @ offsets > _LEAST_DC * scatter:
            self._dc = np.tile(offsets.view(np.complex64), _DC_RUN_SAMPLES)

    def read(self, first: int, count: int) -> Samples:
        """[instant, antenna], with zeros where the stream has no samples."""
        window = self._read(self._samples, first - self.first_sample, count)
        if self._dc is None and not self.cancelled:
            return window
        window = window.copy()
        if self._dc is not None:
            there = window[max(self.first_sample - first, 0) : max(self.stop - first, 0)].ravel()
            whole = there.size - there.size % self._dc.size
            # Long rows, since NumPy is slow to broadcast over a few antennas.
            there[:whole].reshape(-1, self._dc.size)[:] -= self._dc
            there[whole:] -= self._dc[: there.size - whole]
        for echo_first, echo in self.cancelled.values():
            low, high = max(first, echo_first), min(first + count, echo_first + len(echo))
            if low < high:
                window[low - first : high - first] -= echo[low - echo_first : high - echo_first]
        return read_only(window)
