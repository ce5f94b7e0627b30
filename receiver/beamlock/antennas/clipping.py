"""Clipping, seen in the samples themselves, whatever format they came in."""

import numpy as np

from beamlock.dtypes import Floats1, Samples, read_only
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, larger, magnitude, smaller
from beamlock.simd.maths import largest
from beamlock.simd.memory import broadcast, load, total


def clipped_share(block: Samples) -> float:
    """The share of I and Q values that pile up at the largest magnitude; 0 if none do."""
    values = read_only(block).ravel().view(np.float32)
    on_rail, below = _count_near_peak(values)
    # An unclipped signal thins out towards its peak, however coarsely it is quantized.
    return on_rail / values.size if on_rail > 4 + below / 4 + below**0.5 else 0.0


@kernel
def _count_near_peak(values: Floats1) -> tuple[int, int]:
    """How many magnitudes lie within 1% of the largest, and how many more within 20%."""
    peaks = broadcast(1e-30)
    for at in range(0, values.size, LANES):
        peaks = larger(magnitude(load(values, at)), peaks)
    peak = largest(peaks)
    on_rail = near = half = broadcast(0.0)
    for at in range(0, values.size, LANES):
        level = magnitude(load(values, at)) * (1 / peak)
        on_rail += smaller(larger((level - 0.99) * 1e6, 0), 1)
        near += smaller(larger((level - 0.8) * 1e6, 0), 1)
        half += smaller(larger((level - 0.45) * 1e6, 0), 1)
    # With only a few quantization steps in use, the next step down lies further off.
    below = total(near - on_rail) if total(near - on_rail) > 0 else total(half - on_rail)
    return round(total(on_rail)), round(below)
