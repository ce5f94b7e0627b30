"""Finding a frame under something louder, by whitening against what came just before it."""

import numpy as np

from beamlock.dtypes import Samples
from beamlock.phy.spatial.beams import strongest_beams
from beamlock.phy.spatial.whitening import gram, whiteners
from beamlock.recovery.overlap.frame import ReadSamples
from beamlock.standards.wifi.finding.short_training import (
    LOOKAHEAD_SAMPLES,
    Candidate,
    find_candidates,
)
from beamlock.standards.wifi.reading.channel_model import MOST_BEAMS

_HOP_SAMPLES = 128
# A hop is whitened by four earlier ones. One is skipped, or a frame would suppress its own start.
_LEARNT_HOPS, _SKIPPED_HOPS = 4, 1
# The frame's own start counts this much in its whitener, in case nothing came before it.
_OWN_WEIGHT = np.float32(1e-4)


def whitener_before(read: ReadSamples, sample: int) -> Samples:
    """[antenna, beam], against what is on the air as the frame at `sample` begins."""
    learnt = _LEARNT_HOPS * _HOP_SAMPLES
    window, beams = in_beams(read(sample - learnt, 2 * learnt))
    before, own = gram(window.reshape(2, learnt, -1))
    whitener: Samples = whiteners((before + _OWN_WEIGHT * own)[None], 0.0)[0]
    return whitener if beams is None else beams @ whitener


def search_span(read: ReadSamples, span: range) -> list[Candidate]:
    """The candidates in the samples as they are, and those that whitening brings out."""
    lead = _LEARNT_HOPS + _SKIPPED_HOPS
    hops = -(-(len(span) + LOOKAHEAD_SAMPLES) // _HOP_SAMPLES)
    window = read(span.start - lead * _HOP_SAMPLES, (lead + hops) * _HOP_SAMPLES)
    found = find_candidates(window[lead * _HOP_SAMPLES :], span.start)[0]
    if window.shape[1] == 1:
        return found
    window, beams = in_beams(window)
    parts = window.reshape(lead + hops, _HOP_SAMPLES, -1)
    grams = gram(parts)
    earlier = np.sum([grams[at : at + hops] for at in range(_LEARNT_HOPS)], axis=0)
    # What has only just begun is not in those. A hop's own covariance brings it down to the frame.
    for filters in (whiteners(earlier, 0.0), whiteners(grams[lead:], 0.0)):
        whitened = (parts[lead:] @ filters).reshape(hops * _HOP_SAMPLES, -1)
        for sample, cfo, _ in find_candidates(whitened, span.start)[0]:
            whitener = filters[(sample - span.start) // _HOP_SAMPLES + 1]
            found.append(Candidate(sample, cfo, whitener if beams is None else beams @ whitener))
    return found


def in_beams(window: Samples) -> tuple[Samples, Samples | None]:
    """A large array's samples in its strongest beams, and those beams."""
    if window.shape[1] <= MOST_BEAMS:
        return window, None
    beams = strongest_beams(window, MOST_BEAMS)
    return window @ beams, beams
