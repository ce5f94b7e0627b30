"""Band-limited delays and resampling, by a windowed sinc."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import i0

from beamlock.dtypes import Doubles, Floats, Samples

# Errors stay under −60 dB within ±0.42 of the sample rate, so fractions need guard carriers.
REACH_SAMPLES = 12
_KAISER_BETA = 6.0
_PHASES = 4096


def _kernel(offsets: Doubles) -> Floats:
    inside = np.maximum(1 - (offsets / REACH_SAMPLES) ** 2, 0)
    window = np.where(inside > 0, i0(_KAISER_BETA * np.sqrt(inside)) / i0(_KAISER_BETA), 0)
    kernel: Floats = (np.sinc(offsets) * window).astype(np.float32)
    return kernel


def delay_filters(delay_samples: Doubles) -> tuple[int, Floats]:
    """The first tap's delay, and filters [tap, delay] that bring these delays about."""
    whole = np.array_equal(delay_samples, np.round(delay_samples))
    reach = 0 if whole else REACH_SAMPLES - 1
    first = math.floor(delay_samples.min()) - reach
    taps = np.arange(first, math.ceil(delay_samples.max()) + reach + 1)
    return first, _kernel(np.subtract.outer(taps, delay_samples))


@functools.cache
def _polyphase_table() -> Floats:
    fractions = np.arange(_PHASES + 1) / _PHASES
    return _kernel(np.subtract.outer(fractions, np.arange(-REACH_SAMPLES, REACH_SAMPLES + 1)))


def resample(signal: Samples, clock_ppm: float) -> Samples:
    """The signal as it arrives from a sender whose sample clock runs `clock_ppm` fast."""
    step = 1 + 1e-6 * clock_ppm
    times = np.arange(math.ceil(signal.size / step)) * step
    whole = np.minimum(times.astype(np.int64), signal.size - 1)
    filters = _polyphase_table()[np.rint((times - whole) * _PHASES).astype(np.int64)]
    windows = sliding_window_view(np.pad(signal, REACH_SAMPLES), 2 * REACH_SAMPLES + 1)
    resampled: Samples = np.einsum("ij,ij->i", windows[whole], filters)
    return resampled
