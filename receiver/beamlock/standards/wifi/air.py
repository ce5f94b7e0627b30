"""The samples that a stretch may read: calibrated, free of DC, and less the cancelled frames."""

from typing import NamedTuple

import numpy as np

from beamlock.antennas.window import WindowReader
from beamlock.dtypes import Samples, Samples2, read_only
from beamlock.simd.jit import kernel
from beamlock.simd.maths import lower_median

# Each antenna's DC is the median of the means of a few short runs, which no one frame can sway.
_DC_RUNS, _DC_RUN_SAMPLES = 9, 256
# Less than this, against the scatter between the runs, is not worth a pass over the samples.
_LEAST_DC = 4.0


class Echo(NamedTuple):
    """A frame as it arrived."""

    first_sample: int
    samples: Samples


class Air:
    def __init__(self, read: WindowReader | None, samples: Samples, first_sample: int) -> None:
        """`read` calibrates, if there is a calibration."""
        self._read, self._samples = read, read_only(samples)
        self._dc: Samples | None = None
        self.first_sample, self.stop = first_sample, first_sample + len(samples)
        self.antennas: int = samples.shape[1]
        self.cancelled: dict[int, Echo] = {}

    def remove_dc(self, start: int, stop: int) -> None:
        """From now on, take out the offsets that the antennas have from `start` to `stop`."""
        if stop - start < _DC_RUNS * _DC_RUN_SAMPLES:
            return
        firsts = range(start, stop - _DC_RUN_SAMPLES + 1, (stop - start) // _DC_RUNS)[:_DC_RUNS]
        offsets = _offsets(np.concatenate([self.read(at, _DC_RUN_SAMPLES) for at in firsts]))
        self._dc = np.tile(offsets, _DC_RUN_SAMPLES) if offsets.size else None

    def raw(self, first: int, count: int) -> Samples:
        """As `read`, but with nothing taken out."""
        at = first - self.first_sample
        if self._read:
            return self._read(self._samples, at, count)
        window = self._samples[max(at, 0) : max(at + count, 0)]
        if len(window) == count:
            return window
        padded = np.zeros((count, self.antennas), np.complex64)
        padded[max(-at, 0) :][: len(window)] = window
        return read_only(padded)

    def read(self, first: int, count: int) -> Samples:
        """[instant, antenna], with zeros where the stream has no samples."""
        window = self.raw(first, count)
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


@kernel
def _offsets(runs: Samples2) -> Samples:
    """Each antenna's DC in `runs[run and instant, antenna]`, or nothing if it is not worth it."""
    values = runs.view(np.float32).reshape(_DC_RUNS, _DC_RUN_SAMPLES, -1)
    means = np.zeros((values.shape[2], _DC_RUNS), np.float32)
    offsets, scatters = np.empty(len(means), np.float32), np.zeros(_DC_RUNS, np.float32)
    energy = 0.0
    for part in range(len(means)):
        for run in range(_DC_RUNS):
            summed = np.float32(0)
            for instant in range(_DC_RUN_SAMPLES):
                summed += values[run, instant, part]
            means[part, run] = summed / _DC_RUN_SAMPLES if abs(summed) < 1e30 else 0
        offsets[part] = lower_median(means[part].copy(), _DC_RUNS)
        energy += offsets[part] ** 2
        for run in range(_DC_RUNS):
            scatters[run] += (means[part, run] - offsets[part]) ** 2
    is_worth_it = energy > _LEAST_DC * lower_median(scatters, _DC_RUNS)
    return offsets.view(np.complex64)[: runs.shape[1] * is_worth_it]
