"""How many whole samples apart the antennas are, from whatever they hear in common."""

import numpy as np
from scipy import fft

from beamlock.dtypes import Indices, Samples

_MAX_INSTANTS = 1 << 16
_FAINT = 0.1
_SIGNIFICANCE = 20.0  # over the mean of a correlation's power; noise gets there once in 5e8 lags


def whole_sample_lags(samples: Samples, max_lag: int) -> Indices:
    """How late each antenna of [instant, antenna] is against the median one.

    An antenna that has nothing in common with the others is taken to be like its neighbour.
    """
    antennas = samples.shape[1]
    samples = samples[:_MAX_INSTANTS]
    spectra = fft.fft(samples - samples.mean(axis=0), fft.next_fast_len(2 * len(samples)), axis=0)
    # Equal weight for every frequency, so that a tone or a strong antenna cannot take over.
    spectra /= np.maximum(np.abs(spectra), np.finfo(np.float32).tiny)
    lags = np.arange(-min(max_lag, len(samples) // 2), min(max_lag, len(samples) // 2) + 1)
    best_lags, best_heard = np.zeros(antennas, np.int64), np.zeros(antennas, bool)
    for reference in sorted({0, antennas // 2, antennas - 1}):  # one of them may be dead
        products = spectra * spectra[:, reference, None].conj()
        power = np.abs(fft.ifft(products, axis=0, overwrite_x=True)) ** 2
        # The correlation's noise is twice its mean near lag 0, where the overlap is whole.
        peaks = power[lags].max(axis=0)
        heard = peaks > 2 * _SIGNIFICANCE * power.mean(axis=0)
        # Where two signals cancel, what is left is the faint echo that a prefix makes.
        heard &= peaks > _FAINT * np.sort(peaks)[-2:][0]  # the best but for the reference
        if heard.sum() > best_heard.sum():
            best_lags, best_heard = lags[power[lags].argmax(axis=0)], heard
        if heard.all():
            break
    if not best_heard.any():
        return best_lags
    known = np.flatnonzero(best_heard)
    nearest = known[np.abs(np.arange(antennas)[:, None] - known).argmin(axis=1)]
    relative: Indices = best_lags[nearest] - np.sort(best_lags[known])[(known.size - 1) // 2]
    return relative


def advance(samples: Samples, lags: Indices) -> Samples:
    """Move each antenna earlier by its lag. What leaves at one end enters at the other."""
    return np.stack([np.roll(column, -lag) for column, lag in zip(samples.T, lags, strict=True)], 1)
