"""Finding a frame under something louder, by whitening against what came just before it."""

import numpy as np

from beamlock.dtypes import Samples, read_only
from beamlock.phy.spatial.beams import strongest_beams
from beamlock.phy.spatial.whitening import gram, whiteners
from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.finding.short_training import (
    LOOKAHEAD_SAMPLES,
    Candidate,
    find_candidates,
)

MOST_BEAMS = 16
"""Few instants cannot fill a larger covariance."""
_HOP_SAMPLES = 128
# A hop is whitened by four earlier ones. Two are skipped, or a frame would suppress its own start.
_LEARNT_HOPS, _SKIPPED_HOPS = 4, 2


def whitener_before(air: Air, sample: int) -> Samples | None:
    """[antenna, beam], against what is on the air as the frame at `sample` begins."""
    if air.antennas == 1:
        return None
    learnt = _LEARNT_HOPS * _HOP_SAMPLES
    window, beams = _in_beams(air.read(sample - learnt, 2 * learnt))
    before = gram(window[:learnt])
    # The frame's own start counts a little, in case nothing came before it.
    whitener = whiteners(before + gram(window[learnt:]) * np.float32(1e-4))
    return whitener if beams is None else beams @ whitener


def whitened_candidates(air: Air, start: int, stop: int) -> list[Candidate]:
    lead = _LEARNT_HOPS + _SKIPPED_HOPS
    hops = -(-(stop + LOOKAHEAD_SAMPLES - start) // _HOP_SAMPLES)
    window, beams = _in_beams(air.read(start - lead * _HOP_SAMPLES, (lead + hops) * _HOP_SAMPLES))
    parts = window.reshape(lead + hops, _HOP_SAMPLES, -1)
    grams = gram(parts)
    filters = whiteners(np.sum([grams[hop : hop + hops] for hop in range(_LEARNT_HOPS)], axis=0))
    whitened = (parts[lead:] @ filters).reshape(hops * _HOP_SAMPLES, -1)
    found = []
    for sample, cfo, _ in find_candidates(read_only(whitened), start)[0]:
        whitener = filters[(sample - start) // _HOP_SAMPLES + 1]
        found.append(Candidate(sample, cfo, whitener if beams is None else beams @ whitener))
    return found


def _in_beams(window: Samples) -> tuple[Samples, Samples | None]:
    if window.shape[1] <= MOST_BEAMS:
        return window, None
    beams = strongest_beams(np.nan_to_num(window, posinf=0, neginf=0), MOST_BEAMS)
    return window @ beams, beams
