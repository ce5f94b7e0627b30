"""A stranger's burst, taken out by where it comes from."""

import numpy as np

from beamlock.dtypes import Samples
from beamlock.phy.spatial.whitening import gram, whiteners
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# A direction is the stranger's if the burst makes it louder than chance would, by this factor.
_LOUDER = 1.5


def without_burst(frame: Samples, span: slice) -> Samples | None:
    """`frame[instant, antenna]`, with what is extra on the louder side of `span` filtered out.

    There it is y·R_loud⁻¹·R_quiet, kept to the directions that grew louder. That passes the users
    unchanged, so their channels hold for the whole frame. None if all directions grew, or none.
    """
    is_loud = np.zeros(len(frame), np.bool_)
    is_loud[span] = True
    powers = (frame.real**2 + frame.imag**2).sum(axis=1)
    if powers[is_loud].mean() < powers[~is_loud].mean():
        is_loud = ~is_loud
    loud, quiet = frame[is_loud], frame[~is_loud]
    antennas = frame.shape[1]
    if len(quiet) < 2 * antennas or not powers[~is_loud].any():
        return None
    whitener = whiteners(gram(quiet)[None] / len(quiet), 0.0)[0]
    white = loud @ whitener
    growths, directions = np.linalg.eigh(gram(white) / len(white))
    # The edge of the Marchenko-Pastur law, for the samples of each side.
    chance = ((1 + (antennas / len(loud)) ** 0.5) / (1 - (antennas / len(quiet)) ** 0.5)) ** 2
    grew = growths > _LOUDER * chance
    if grew.all() or not grew.any():
        return None
    extra = white @ directions[:, grew] * (1 - 1 / growths[grew])
    mended = frame.copy()
    mended[is_loud] -= extra @ (directions[:, grew].conj().T @ np.linalg.inv(whitener))
    return mended


def _filtered(state: AlignedFrame) -> Samples | None:
    span = state.received.level_span
    return None if span is None else without_burst(state.received.samples, span)


NULL_BURST = Remedy("burst", 3, _filtered, AlignedFrame.with_samples, most_tries=1)
