"""A click, or a wild sample: a few values far above the rest, which are set to zero."""

import numpy as np

from beamlock.dtypes import Flags
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# Over an antenna's median power. OFDM does not get there, even if the median is a fifth low.
_LOUD = 40.0
# A click's weaker samples lie between its loud ones, and its ringing beside them.
_REACH_SAMPLES = 2
# More than this share of the frame is a burst, and zeros would not mend it.
_MOST_SHARE = 0.03
# The median of so many instants is good to a tenth.
_PROBED_INSTANTS = 128


def _loud_values(state: AlignedFrame) -> Flags | None:
    """[instant, antenna]"""
    magnitudes = np.abs(state.received.samples)
    some = np.sort(magnitudes[:: max(len(magnitudes) // _PROBED_INSTANTS, 1)], axis=0)
    # Written so that NaN is loud.
    is_loud: Flags = ~(magnitudes <= _LOUD**0.5 * some[len(some) // 2])
    is_few = 0 < np.count_nonzero(is_loud) < _MOST_SHARE * is_loud.size
    return is_loud if is_few or not np.isfinite(some[-1]).all() else None


def _blank(state: AlignedFrame, is_loud: Flags) -> AlignedFrame:
    samples = state.received.samples.copy()
    for shift in range(-_REACH_SAMPLES, _REACH_SAMPLES + 1):
        samples[np.roll(is_loud, shift, axis=0)] = 0
    return state.with_samples(samples)


BLANK = Remedy("impulse", 2, _loud_values, _blank, most_tries=1)
