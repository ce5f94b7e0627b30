"""One user's timing and CFO, from a training block that lies under other users' data.

With c[l] the block's correlation with the training at lag l, and W the inverse covariance of what
the user's window leaves, c[l]·W·c[l]ᴴ is the SINR of that path, whatever the others' power.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Doubles, Floats3, Samples, Samples1, Samples2, Samples3
from beamlock.phy.spatial.covariance import covariances
from beamlock.phy.spatial.mvdr import combine, mvdr_for
from beamlock.phy.training.timing import window_offset
from beamlock.simd.fft import bin_at, fft, inverse_fft, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import complex_lanes, load, store
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.untimed.spectra import beam_count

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


class Lock(NamedTuple):
    """All but the CFO count samples."""

    start: int
    """Where to place the frame, so that its delay window holds the paths."""
    cfo: float
    first_path: int
    last_path: int

    def moved(self, samples: int) -> "Lock":
        start, cfo, first, last = self
        return Lock(start + samples, cfo, first + samples, last + samples)


class Locker:
    def __init__(self, config: Config, layout: Layout) -> None:
        size, self._taps = config.waveform.fft_size, config.taps
        self._prefix = config.waveform.cyclic_prefix
        self.reach_samples = reach = min(config.taps, (size - config.taps) // 2)
        """How far it may move a frame."""
        self._near = np.arange(-reach, self._taps + reach)
        training = np.zeros((len(config.users), size), np.complex64)
        training[:, layout.bins] = [layout.training(user.id) for user in config.users]
        self._matched = np.ascontiguousarray(training.conj()[:, bin_at(size)] / size)
        self._twiddles, self._work = twiddle_factors(size), complex_lanes(size)
        self._beyond_window = np.array([self._taps, size])
        # By chance a lag's SINR is the sum of one exponential for each beam.
        self._chance = min(config.array.antennas, beam_count(layout))
        self._least_path = _PATH_DEVIATIONS * math.sqrt(self._chance)

    def __call__(self, beams: Samples, user: int, start: int, cfo: float) -> Lock:
        """From a `start` within `reach_samples`, and a `cfo` within half a carrier."""
        lowest, highest = start - self.reach_samples, start + self.reach_samples
        for _ in range(_MOST_STEPS):
            cut = start
            step, profile = self._measure(beams[cut + self._prefix :], user, cfo)
            near = profile[self._near]
            peak = float(near.max())
            floor = max(self._least_path, _SIDELOBE_SHARE * peak)
            start = min(max(cut + window_offset(profile, floor, self._taps), lowest), highest)
            cfo += step
            if abs(step) < _SETTLED_CFO and abs(start - cut) < self._taps / 4:
                break
        paths = self._near[~(near < min(max(floor, _STRONG_SHARE * peak), peak))]
        return Lock(start, cfo, cut + int(paths[0]), cut + int(paths[-1]))

    def _measure(self, beams: Samples, user: int, cfo: float) -> tuple[float, Doubles]:
        """The CFO that is left, and the SINR beyond chance at each circular lag.

        A miss of δ scales c by sinc δ, so that c′/c, the slope over the CFO, is π²·δ/3.
        """
        lags = np.empty((2, self._twiddles.size, beams.shape[1]), np.complex64)
        _correlate(beams, cfo, self._matched[user], self._twiddles, self._work, lags)
        weights, sinr = mvdr_for(lags[0], covariances(lags[:1], self._beyond_window), 0.0)
        window = slice(self._taps)
        slopes = combine(lags[1:, window], weights[window])[0].real
        step = float(slopes @ sinr[window] / sinr[window].sum()) * 3 / math.pi**2
        step = min(max(step, -_LARGEST_STEP), _LARGEST_STEP) if math.isfinite(step) else 0.0
        return step, np.subtract(sinr, self._chance, dtype=np.float64)


@kernel
def _correlate(
    beams: Samples2, cfo: float, matched: Samples1, twiddles: Samples1, work: Floats3, out: Samples3
) -> None:
    """out[0, lag, beam] = Fᴴ·diag(matched)·F·E(cfo)ᴴ·beams, and out[1] its slope over `cfo`.

    `beams[instant, beam]` begins with the block, and `matched` is [slot].
    """
    size = twiddles.size
    taper = np.empty(size, np.complex64)
    fill_rotation(taper, -cfo)
    for order in range(2):
        for at in range(0, out.shape[2], LANES):
            for instant in range(size):
                store(load(beams, instant, at) * taper[instant], work, instant)
            fft(work, twiddles)
            for slot in range(size):
                store(load(work, slot) * matched[slot], work, slot)
            inverse_fft(work, twiddles)
            for lag in range(size):
                store(load(work, lag), out, order, lag, at)
        for instant in range(size):
            taper[instant] *= -2j * math.pi / size * (instant - (size - 1) / 2)
