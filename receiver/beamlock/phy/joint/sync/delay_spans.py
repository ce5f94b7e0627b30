"""Between which delays each user's paths lie, found by FFT over the whole of a long prefix."""

import math

import numpy as np

from beamlock.dtypes import (
    Doubles,
    Doubles1,
    Floats4,
    Indices,
    Indices2,
    Samples,
    Samples1,
    Samples2,
)
from beamlock.phy.grid import ResourceGrid
from beamlock.simd.columns import split_columns
from beamlock.simd.fft import bin_at, fft, inverse_fft, twiddle_factors
from beamlock.simd.jit import optional_kernel, require, subkernel
from beamlock.simd.lanes import larger, power
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import broadcast, complex_lanes, load, store, total, vectors_for

# A Hann window makes each lag depend on its neighbours: so many count as one, on a full band.
_HANN_LAGS = 1.5
# A lag's power over chance is exponential, with mean 1. A run of lags holds paths if it gathers
# `_RUN_SCORE` above `_PATH_LEVEL` for each independent lag: about 1e-5 by chance, exp(−0.8·14).
_PATH_LEVEL, _RUN_SCORE = 2.0, 14.0
# Paths too thinly spread for that must lift the rest of the prefix by so many standard deviations,
# which also allows for the best of many beams, and hold this share of the user's power.
_DIFFUSE_Z, _DIFFUSE_SHARE = 5.5, 0.05


class DelaySpans:
    def __init__(
        self, grid: ResourceGrid, symbols: Samples, beams: int, taps: int, trial_cfos: Doubles
    ) -> None:
        """`symbols` are the trainings, [user, active carrier]."""
        size, carriers = grid.fft_size, grid.carriers
        self._taps, self._trial_cfos = taps, trial_cfos
        self.blur_samples = round(_HANN_LAGS * size / carriers.size)
        """How far a strong path shows to either side."""
        # Without it the band's edges would give each path sidelobes across the whole prefix.
        taper = np.sin(np.pi * (carriers - carriers[0] + 1) / (np.ptp(carriers) + 2)) ** 2
        matched = np.zeros((len(symbols), size), np.complex64)
        matched[:, grid.bins] = symbols.conj() * taper
        self._matched = np.ascontiguousarray(matched[:, bin_at(size)])
        self._block, self._work = complex_lanes(vectors_for(beams), size), complex_lanes(2, size)
        require(_find)

    def __call__(self, beams: Samples) -> Indices:
        """[user, first | last] in `beams[instant, beam]`. One who does not show ends at −1."""
        split_columns(beams, self._block)
        spans = np.empty((len(self._matched), 2), np.int64)
        _find(
            self._block,
            self._matched,
            self._trial_cfos,
            twiddle_factors(len(beams)),
            self._taps,
            self.blur_samples,
            self._work,
            spans,
        )
        return spans


@optional_kernel
def _find(
    block: Floats4,
    matched: Samples2,
    cfos: Doubles1,
    twiddles: Samples1,
    taps: int,
    blur: int,
    work: Floats4,
    spans: Indices2,
) -> None:
    """Fill `spans` from each user's delay profile at its best CFO.

    `block` is [vector of beams, instant], `matched` [user, slot], `work[2]` scratch.
    """
    users, size = matched.shape
    spectrum, lags = work[0], work[1]
    rotation, best = np.empty(size, np.complex64), np.zeros(users)
    for cfo in cfos:
        fill_rotation(rotation, -cfo)
        profiles, weights, scores = np.zeros((users, taps)), np.zeros(users), np.zeros(users)
        for v in range(block.shape[0]):
            for instant in range(size):
                store(load(block, v, instant) * rotation[instant], spectrum, instant)
            fft(spectrum, twiddles)
            for k in range(users):
                energy = broadcast(1e-20)
                for bin_ in range(size):
                    value = load(spectrum, bin_) * matched[k, bin_]
                    store(value, lags, bin_)
                    energy += power(value)
                inverse_fft(lags, twiddles)
                inside = broadcast(0.0)
                for lag in range(taps):
                    inside += power(load(lags, lag))
                # A beam counts by how far the window stands over chance, less one deviation.
                weight = larger(inside / (energy * taps) - (1 + math.sqrt(blur / taps)), 0) + 1e-9
                weights[k] += total(weight)
                scores[k] += total(weight * weight)
                weight /= energy
                for lag in range(taps):
                    profiles[k, lag] += total(weight * power(load(lags, lag)))
        for k in range(users):
            if not scores[k] < best[k]:
                best[k] = scores[k]
                spans[k, 0], spans[k, 1] = _span(profiles[k], 1 / weights[k], blur)


@subkernel
def _span(profile: Doubles, scale: float, blur: int) -> tuple[int, int]:
    """From the first run of paths to the last, in `scale`·`profile[lag]`, which is 1 by chance."""
    first, last, start, score, peak = profile.size, -1, 0, 0.0, 0.0
    for lag in range(profile.size):
        score += scale * profile[lag] - _PATH_LEVEL
        # A run ends where it has lost all that it gathered, or as much as makes a run.
        if score <= max(peak - _RUN_SCORE * blur, 0.0):
            start, score, peak = lag + 1, 0.0, 0.0
        elif score > peak:
            peak = score
            if score > _RUN_SCORE * blur:
                first, last = min(first, start), lag
    inside = outside = 0.0
    others = 0
    for lag in range(profile.size):
        if first <= lag <= last:
            inside += scale * profile[lag] - 1
        else:
            outside, others = outside + scale * profile[lag] - 1, others + 1
    if outside > max(_DIFFUSE_Z * math.sqrt(others * blur), _DIFFUSE_SHARE * inside):
        return 0, profile.size - 1
    return first, last
