"""One user's timing and CFO, from a training block that lies under other users' data.

With c[l] the block's correlation with the training at lag l, and W the inverse covariance of what
the user's window leaves, c[l]·W·c[l]ᴴ is the SINR of that path, whatever the others' power.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Floats3, Samples, Samples1, Samples2, Samples3
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.ofdm import whole_vectors
from beamlock.phy.spatial.whitening import whiteners
from beamlock.phy.training.timing import window_offset
from beamlock.simd.fft import fft, inverse_fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import complex_lanes, load, store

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
        trainings = np.zeros((len(grid.users), size), np.complex64)
        trainings[:, slot_of(size)[grid.bins]] = grid.trainings
        self._matched, self._work = trainings.conj() / np.float32(size), complex_lanes(size)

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
        (size, beams), taps = block.shape, self._grid.taps
        block = whole_vectors(block)
        lags = np.empty((2, *block.shape), np.complex64)
        _correlate(block, cfo, self._matched[user], twiddle_factors(size), self._work, lags)
        rows = lags.reshape(2 * size, -1)[: size + taps, :beams]
        beyond = rows[taps:size]
        white = rows @ whiteners((beyond.conj().T @ beyond)[None], 0.0)[0]
        sinr = np.square(white[:size].view(np.float32)) @ np.full(
            2 * beams, size - taps, np.float32
        )
        own = white[:taps]
        step = float(np.vdot(own, white[size:]).real / np.vdot(own, own).real) * 3 / math.pi**2
        step = min(max(step, -_LARGEST_STEP), _LARGEST_STEP) if math.isfinite(step) else 0.0
        # By chance a lag's SINR is the sum of one exponential for each beam.
        return step, np.subtract(sinr, beams, dtype=np.float64)


@kernel
def _correlate(
    beams: Samples2, cfo: float, matched: Samples1, twiddles: Samples1, work: Floats3, out: Samples3
) -> None:
    """out[0, lag, beam] = Fᴴ·diag(matched)·F·E(cfo)ᴴ·beams, and out[1] its slope over `cfo`.

    `beams[instant, beam]` is the block, in whole vectors, and `matched` is [slot].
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
