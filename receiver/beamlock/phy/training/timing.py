"""Where to put the delay window, given the power at each lag."""

import numpy as np

from beamlock.dtypes import Doubles1
from beamlock.simd.jit import kernel


@kernel
def window_offset(profile: Doubles1, floor: float, taps: int) -> int:
    """The first lag, within ±`taps`, of the window that holds the most of a circular profile.

    Lags below `floor` count as empty. A short channel fits in many windows: two thirds of the
    room then goes behind it, where a real channel has its unseen tail.
    """
    size = profile.size
    reach = min(taps, (size - taps) // 2)
    held, raw = np.zeros(2 * reach + 1), np.zeros(2 * reach + 1)
    best = reach
    for index in range(held.size):
        for lag in range(index - reach, index - reach + taps):
            held[index] += max(profile[lag % size] - floor, 0.0)
            raw[index] += profile[lag % size]
    for index in range(held.size):
        best = index if held[index] > held[best] else best
    first = last = best
    while first > 0 and held[first - 1] >= held[best] * (1 - 1e-9):
        first -= 1
    while last + 1 < held.size and held[last + 1] >= held[best] * (1 - 1e-9):
        last += 1
    if last - first > 2:
        return last - (last - first + 1) // 3 - reach
    # With so little room, a weak tap at the edge is likelier than an empty one.
    for index in range(first, last + 1):
        best = index if raw[index] > raw[best] else best
    return best - reach


@kernel
def share_outside(profile: Doubles1, floor: float, taps: int, offset: int) -> float:
    """Of what stands above `floor` in and near the window from `offset`, the part not in it."""
    inside = outside = 0.0
    reach = min(taps, (profile.size - taps) // 2)
    for lag in range(-reach, taps + reach):
        excess = max(profile[(offset + lag) % profile.size] - floor, 0.0)
        if 0 <= lag < taps:
            inside += excess
        else:
            outside += excess
    return outside / (inside + outside + 1e-30)
