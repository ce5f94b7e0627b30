"""What a known signal contributes to the samples, so that it can be taken out of them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beamlock.dtypes import Samples

# Empty carriers leave some mixtures of taps unseen. This share of the energy keeps them small.
_RIDGE = 1e-6
# So many delayed samples at a time stay in the cache, however long the signal and the filter.
_PIECE_VALUES = 1 << 15


def fit_echo(samples: Samples, signal: Samples, taps: int) -> Samples:
    """`signal` through the filters of `taps` taps that best explain `samples[instant, antenna]`.

    echo[n, m] = Σₗ h[l, m]·signal[n − l], by least squares. `signal` has its CFO and phase on, and
    is zero beyond its ends. So a path may come from 0 to `taps` − 1 samples after `signal`.
    """
    instants, antennas = samples.shape
    line = np.zeros(taps - 1 + instants, np.complex64)
    line[taps - 1 :][: signal.size] = signal[:instants]
    delayed, conjugated = sliding_window_view(line, taps), sliding_window_view(line.conj(), taps)
    step = max(_PIECE_VALUES // taps, 1)
    pieces = [slice(first, first + step) for first in range(0, instants, step)]
    matched = np.zeros((taps, antennas), np.complex128)
    for piece in pieces:
        matched += conjugated[piece].copy().T @ samples[piece]
    filters = np.linalg.solve(_gram(line, taps), matched).astype(np.complex64)
    echo = np.empty((instants, antennas), np.complex64)
    for piece in pieces:
        np.matmul(delayed[piece].copy(), filters, out=echo[piece])
    return echo


def _gram(line: Samples, taps: int) -> np.ndarray:
    """Xᴴ·X with a ridge, where row n of X is line[n : n + taps].

    It is the autocorrelation of `line`, less the rows that would run past its end.
    """
    extended = np.concatenate([line, np.zeros(taps - 1)]).astype(np.complex128)
    lags = np.correlate(extended, extended[: line.size])
    both_ways = np.concatenate([lags[:0:-1].conj(), lags])
    steps = np.arange(taps)
    beyond = np.append(extended[line.size - taps + 1 :], 0)[np.add.outer(steps, steps)]
    gram: np.ndarray = both_ways[taps - 1 - np.subtract.outer(steps, steps)]
    gram += (_RIDGE * lags[0].real + 1e-30) * np.eye(taps) - beyond.conj().T @ beyond
    return gram
