"""One pass over a span of samples: its candidates, and where more than noise is on the air."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Floats, Samples, Samples2, read_only
from beamlock.simd.jit import kernel
from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.finding.short_training import BLOCK_SAMPLES, Candidate, find_candidates
from beamlock.standards.wifi.finding.whitening import whitener_before

SEGMENT_SAMPLES = 256
_LOOKAHEAD_SEGMENTS = 2
# A segment is busy this far above the quietest: a share for gains that wander, and standard
# deviations for the scatter between the quietest and the loudest of some hundred segments.
_BUSY_SHARE, _BUSY_DEVIATIONS = 0.1, 8.0
# The mean squared coherence between antennas that makes whitening worth its cost. One source
# gives this when it is 5 dB under the noise.
_COLOURED = 0.06
_PROBED_ANTENNAS = 8


class Survey(NamedTuple):
    candidates: list[Candidate]
    first_sample: int
    busy: NDArray[np.bool_]
    """For each segment from `first_sample` on."""
    quiet_energy: float
    is_coloured: bool
    """Even the quietest segment has power from some direction."""


def survey(air: Air, start: int, stop: int, quiet_energy: float | None = None) -> Survey:
    """`start` and `stop` are whole segments. Without `quiet_energy`, it takes the span's least."""
    start = max(start, air.first_sample - air.first_sample % SEGMENT_SAMPLES - SEGMENT_SAMPLES)
    stop = max(min(stop, air.stop + -air.stop % SEGMENT_SAMPLES), start + SEGMENT_SAMPLES)
    segments = (stop - start) // SEGMENT_SAMPLES
    window = air.read(start, (segments + _LOOKAHEAD_SEGMENTS) * SEGMENT_SAMPLES)
    candidates, energies = _scan(window, start, segments)
    is_coloured = False
    if quiet_energy is None:
        skipped = max(-((start - air.first_sample) // SEGMENT_SAMPLES), 0)
        whole = energies[skipped : max((air.stop - start) // SEGMENT_SAMPLES, 0)]
        quietest = skipped + int(whole.argmin()) if whole.size else 0
        probe = window[quietest * SEGMENT_SAMPLES :][:SEGMENT_SAMPLES]
        is_coloured = _coherence(probe) > _COLOURED
        quiet_end = start + (quietest + 1) * SEGMENT_SAMPLES
        if is_coloured and (whitener := whitener_before(air, quiet_end)) is not None:
            more, energies = _scan(read_only(window @ whitener), start, segments)
            candidates = [*(c._replace(whitener=whitener) for c in more), *candidates]
        quiet_energy = float(energies[quietest])
    margin = _BUSY_SHARE + _BUSY_DEVIATIONS / math.sqrt(SEGMENT_SAMPLES * min(air.antennas, 16))
    busy = energies > (1 + margin) * quiet_energy
    return Survey(candidates, start, busy, quiet_energy, is_coloured)


def _scan(window: Samples, start: int, segments: int) -> tuple[list[Candidate], Floats]:
    candidates, energies = find_candidates(window, start)
    blocks = SEGMENT_SAMPLES // BLOCK_SAMPLES
    return candidates, energies[: segments * blocks].reshape(-1, blocks).sum(axis=1)


@kernel
def _coherence(probe: Samples2) -> float:
    """The mean of |ρ|² over the pairs of the first few antennas."""
    antennas, summed = min(probe.shape[1], _PROBED_ANTENNAS), 0.0
    energies = np.empty(antennas)
    for one in range(antennas):
        for other in range(one, -1, -1):
            product = np.complex64(0)
            for instant in range(len(probe)):
                product += probe[instant, one] * probe[instant, other].conjugate()
            if other == one:
                energies[one] = product.real + 1e-60
            else:
                summed += abs(complex(product)) ** 2 / (energies[one] * energies[other])
    return summed / max(antennas * (antennas - 1) // 2, 1)
