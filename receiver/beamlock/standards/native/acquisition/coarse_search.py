"""A cheap guess at where a full band's next frame begins. A wrong one costs only its test."""

import math

import numpy as np

from beamlock.config import Config
from beamlock.deferred import AnySamples, first_antennas
from beamlock.dtypes import Floats, Floats4, Samples1, Samples2, read_only
from beamlock.simd.fft import fft, inverse_fft, twiddle_factors
from beamlock.simd.jit import optional_kernel, require, subkernel
from beamlock.simd.lanes import LANES, power
from beamlock.simd.memory import broadcast, complex_lanes, load, store, total
from beamlock.standards.native.acquisition.search import matched_spectra
from beamlock.standards.native.layout import Layout

LEAST_ANTENNAS = LANES


class CoarseSearch:
    """Correlates one vector of antennas, as they are, with the sum of all users' training."""

    def __init__(self, config: Config, layout: Layout, section_instants: int) -> None:
        self._size, self._taps = config.waveform.fft_size, config.taps
        everyone = np.sum([layout.training(user.id) for user in config.users], axis=0)
        # Half a carrier off, a correlation still has 40% of its power.
        reach = math.ceil(config.sync.max_cfo - 0.5)
        cfos = np.arange(-reach, reach + 1, dtype=float)
        self._matched = matched_spectra(layout.to_time(everyone[None]), cfos, section_instants)[0]
        self._matched[:, 0] = 0  # a radio's DC
        self._work = complex_lanes(2, section_instants)
        require(_best_window)

    def __call__(self, samples: AnySamples, first: int, count: int) -> int:
        """Of `count` FFT windows, from `samples[first]` on, the one most like a training block."""
        low, stop = max(first, 0), max(first + count + self._size + self._taps, 0)
        some = read_only(first_antennas(samples[low:stop], LANES))
        twiddles = twiddle_factors(self._matched.shape[1])
        return low + _best_window(some, twiddles, self._matched, self._size, self._taps, self._work)


@optional_kernel
def _best_window(
    samples: Samples2, twiddles: Samples1, matched: Samples2, size: int, taps: int, work: Floats4
) -> int:
    """The p with the most Σ over `taps` lags l and 16 antennas of |correlation(p + l)|².

    `samples` is [instant, antenna], `matched` is [trial CFO, bin], and `work[2, bin]` is scratch.
    """
    spectra, lags, instants = work[0], work[1], matched.shape[1]
    positions, step = len(samples) - size - taps, instants - size - taps
    best, most = 0, 0.0
    for origin in range(0, positions, step):
        there = min(instants, len(samples) - origin)
        for instant in range(there):
            store(load(samples, origin + instant), spectra, instant)
        for instant in range(there, instants):
            store(broadcast(0j), spectra, instant)
        fft(spectra, twiddles)
        for trial in range(len(matched)):
            for bin_ in range(instants):
                store(load(spectra, bin_) * matched[trial, bin_], lags, bin_)
            inverse_fft(lags, twiddles)
            position, score = _strongest(lags, min(step, positions - origin), taps)
            if score > most:
                best, most = origin + position, score
    return best


@subkernel
def _strongest(lags: Floats, positions: int, taps: int) -> tuple[int, float]:
    """Where `taps` rows of lanes in a row hold most power, and how much."""
    held, best, most = broadcast(0.0), 0, 0.0
    for lag in range(taps):
        held += power(load(lags, lag))
    for position in range(positions):
        if total(held) > most:
            best, most = position, total(held)
        held += power(load(lags, position + taps)) - power(load(lags, position))
    return best, most
