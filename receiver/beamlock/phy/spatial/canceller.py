"""What a known signal contributes to the samples, so that it can be taken out of them."""

import numpy as np

from beamlock.dtypes import Floats, Samples, Samples1, Samples2
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, conj, imag, join, real
from beamlock.simd.memory import broadcast, load, store, total

# Empty carriers leave some mixtures of taps unseen. This share of the energy keeps them small.
_RIDGE = 1e-5


def fit_contribution(samples: Samples, signal: Samples) -> Samples:
    """`signal` through the filters that best explain `samples[instant, antenna]`.

    out[n, m] = Σₗ h[l, m]·signal[n − l], by least squares. The filters have as many taps as make
    that as long as `samples`. `signal` has its CFO and phase on.
    """
    taps = len(samples) - signal.size + 1
    lags = _correlate(np.append(signal, np.zeros(taps - 1, np.complex64))[:, None], signal)[:, 0]
    lags[0] += _RIDGE * lags[0].real + 1e-30
    steps, both_ways = np.arange(taps), np.concatenate([lags, lags[:0:-1].conj()])
    filters = np.linalg.solve(both_ways[steps[:, None] - steps], _correlate(samples, signal))
    return _convolve(signal, np.ascontiguousarray(filters))


@subkernel
def _planes(values: Samples, before: int, after: int) -> Floats:
    """[(real, imaginary), instant], between zeros."""
    planes = np.zeros((2, before + values.size + after), np.float32)
    reals, imaginaries = planes[0, before:], planes[1, before:]
    for n in range(values.size):
        reals[n], imaginaries[n] = values[n].real, values[n].imag
    return planes


@kernel
def _correlate(samples: Samples2, signal: Samples1) -> Samples:
    """out[l, m] = Σₙ samples[n + l, m]·conj(signal[n])."""
    out = np.empty((len(samples) - signal.size + 1, samples.shape[1]), np.complex64)
    x = _planes(signal, 0, LANES)
    for antenna in range(samples.shape[1]):
        y = _planes(samples[:, antenna], 0, LANES)
        for lag in range(len(out)):
            summed = broadcast(0j)
            for at in range(0, signal.size, LANES):
                own = conj(join(load(x, 0, at), load(x, 1, at)))
                summed += join(load(y, 0, at + lag), load(y, 1, at + lag)) * own
            out[lag, antenna] = total(summed)
    return out


@kernel
def _convolve(signal: Samples1, filters: Samples2) -> Samples:
    """out[n, m] = Σₗ filters[l, m]·signal[n − l]."""
    taps, antennas = filters.shape
    out = np.empty((signal.size + taps - 1, antennas), np.complex64)
    x, part = _planes(signal, taps, taps + LANES), np.empty((2, LANES), np.float32)
    for at in range(0, len(out), LANES):
        for antenna in range(antennas):
            summed = broadcast(0j)
            for lag in range(taps):
                delayed = join(load(x, 0, at + taps - lag), load(x, 1, at + taps - lag))
                summed += delayed * filters[lag, antenna]
            store(real(summed), part, 0)
            store(imag(summed), part, 1)
            for lane in range(min(LANES, len(out) - at)):
                out[np.uint64(at + lane), antenna] = complex(part[0, lane], part[1, lane])
    return out
