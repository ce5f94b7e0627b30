"""A stretch of a frame in which some radios had another gain."""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Samples

# An antenna took part if its change in dB is at least this share of the largest.
_TOOK_PART = 0.5
# The power places an edge within a few samples for 9 dB, and within this many for 2 dB.
_EDGE_REACH_SAMPLES = 64
_TINY = 1e-30


class GainStep(NamedTuple):
    stretch: slice
    gains: Samples
    """[antenna]"""

    def undo(self, frame: Samples) -> Samples:
        mended = frame.copy()
        mended[self.stretch] /= self.gains
        return mended


def step_by_power(frame: Samples, stretch: slice) -> GainStep:
    """Antennas that step at one instant do so by one amount, which their mean tells best."""
    powers = frame.real**2 + frame.imag**2
    inside, outside = powers[stretch], np.delete(powers, stretch, axis=0)
    changes = np.log((inside.mean(axis=0) + _TINY) / (outside.mean(axis=0) + _TINY))
    took_part = changes / (changes[np.abs(changes).argmax()] or 1) >= _TOOK_PART
    common = changes[took_part].mean() if took_part.any() else 0.0
    return GainStep(stretch, np.exp(common / 2 * took_part).astype(np.complex64))


def step_by_model(frame: Samples, expected: Samples, near: slice) -> GainStep:
    """The complex gains and the edges that best turn `expected` into `frame`.

    Both are [instant, antenna]; `expected` is 0 in the prefixes, which have no say.
    """
    products, powers = frame * expected.conj(), np.abs(expected) ** 2
    inside = products[near].sum(axis=0), powers[near].sum(axis=0)
    own = (inside[0] + _TINY) / (inside[1] + _TINY)
    rest = (products.sum(axis=0) - inside[0] + _TINY) / (powers.sum(axis=0) - inside[1] + _TINY)
    gains = own / rest
    # The noise steps with the signal, so a misfit counts relative to its side's gain.
    misfits = [np.abs(frame / gain - expected) ** 2 for gain in (own, rest)]
    gained = np.append(0, np.cumsum((misfits[1] - misfits[0]).sum(axis=1) * powers.any(axis=1)))

    def refined(edge: int, sign: int) -> int:
        if edge in (0, len(frame)):
            return edge
        low = max(edge - _EDGE_REACH_SAMPLES, 0)
        return low + int((sign * gained[low : edge + _EDGE_REACH_SAMPLES]).argmax())

    stretch = slice(refined(near.start, -1), refined(near.stop, 1))
    return GainStep(stretch, gains.astype(np.complex64))
