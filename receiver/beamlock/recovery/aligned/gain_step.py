"""A span of a frame in which some radios had another gain."""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Samples
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# An antenna took part if its change in dB is at least this share of the largest.
_TOOK_PART = 0.5
# The power places an edge within a few samples for 9 dB, and within this many for 2 dB.
_EDGE_REACH_SAMPLES = 64
_TINY = 1e-30


class Step(NamedTuple):
    """The instants in which the gain was another, and by how much."""

    span: slice
    gains: Samples
    """[antenna]"""

    def undo(self, frame: Samples) -> Samples:
        mended = frame.copy()
        mended[self.span] /= self.gains
        return mended


def step_by_power(frame: Samples, span: slice) -> Step:
    """Antennas that step at one instant do so by one amount, which their mean tells best."""
    powers = frame.real**2 + frame.imag**2
    inside, outside = powers[span], np.delete(powers, span, axis=0)
    changes = np.log((inside.mean(axis=0) + _TINY) / (outside.mean(axis=0) + _TINY))
    took_part = changes / (changes[np.abs(changes).argmax()] or 1) >= _TOOK_PART
    common = changes[took_part].mean() if took_part.any() else 0.0
    return Step(span, np.exp(common / 2 * took_part).astype(np.complex64))


def step_by_model(frame: Samples, expected: Samples, near: slice) -> Step:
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

    span = slice(refined(near.start, -1), refined(near.stop, 1))
    return Step(span, gains.astype(np.complex64))


def _undo(state: AlignedFrame, span: slice) -> AlignedFrame:
    samples = state.received.samples
    return replace(state.with_samples(step_by_power(samples, span).undo(samples)), gain_span=span)


def _undone_span(state: AlignedFrame) -> slice | None:
    """Of a step that was undone well enough for the decisions to show the rest of it."""
    if state.gain_span is None or state.offset_samples:
        return None
    decoder_of = state.receiver.fitter.decoder_of
    is_near = any(decoder_of(user).shows_constellation(user.decoded) for user in state.failed)
    return state.gain_span if is_near else None


def _refit(state: AlignedFrame, span: slice) -> AlignedFrame:
    expected = state.receiver.fitter.reconstruction(state.samples, state.attempt.users)
    step = step_by_model(state.received.samples, expected, span)
    return replace(state.with_samples(step.undo(state.received.samples)), gain_span=step.span)


UNDO_STEP = Remedy("gain_step", 3, attrgetter("received.level_span"), _undo, most_tries=1)
REFIT_STEP = Remedy("gain_step_refit", 4, _undone_span, _refit, most_tries=2)
