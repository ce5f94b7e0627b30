"""The plane wave that takes most of a user's power, on antennas at any places.

It maximizes P(k) = Σ over dimensions of |Σₘ h[m]·exp(−j·2π·x[m]·k)|², first on a grid.
"""

import math

import numpy as np

from beamlock.dtypes import Doubles, Doubles2, Samples, Samples2, Samples3
from beamlock.simd.jit import optional_kernel, subkernel

# The grid can understate a lobe by 7%, and a sparse array's sidelobes come closer than that. So
# up to this many lobes are climbed, of those within this share of the highest.
_LOBES = 4
_RIVAL_SHARE = 0.88
# Grid points within so many steps of a top belong to its lobe.
_LOBE_STEPS = 2.5
# One wave is reached in two steps. Spread power flattens the top, and takes more.
_MOST_STEPS = 8
_SETTLED = 1e-4  # in k: 0.006°
_TINY_POWER = 1e-30


@optional_kernel
def strongest_waves(
    channels: Samples3, coordinates: Doubles2, grid: Doubles2, weights: Samples2, grid_step: float
) -> Doubles:
    """[user, (k along each axis, P(k) as a share of what one wave would give)].

    `channels` is [user, dimension, antenna]; the rest are an `Aperture`'s.
    """
    antennas, rank = coordinates.shape
    table = np.zeros((channels.shape[0], rank + 1))
    k = np.empty(rank)
    for user in range(channels.shape[0]):
        powers, energy = _grid_powers(channels[user], weights)
        highest = -1.0
        for _ in range(_LOBES):
            top = 0
            for point in range(powers.size):
                top = point if powers[point] > powers[top] else top
            highest = max(highest, powers[top])
            if not powers[top] >= _RIVAL_SHARE * highest:
                break
            for axis in range(rank):
                k[axis] = grid[top, axis]
            for point in range(powers.size):
                distance = 0.0
                for axis in range(rank):
                    distance += (grid[point, axis] - k[axis]) ** 2
                if distance < (_LOBE_STEPS * grid_step) ** 2:
                    powers[point] = -1
            share = _climb(channels[user], coordinates, k, grid_step) / (antennas * energy)
            if share > table[user, rank]:
                table[user, rank] = share
                for axis in range(rank):
                    table[user, axis] = k[axis]
    return table


@subkernel
def _grid_powers(channel: Samples, weights: Samples) -> tuple[Doubles, float]:
    """|v·`weights[antenna, direction]`|², and the energy of `channel[dimension, antenna]`.

    v is one power step from the strongest dimension, which is near enough to find the lobe.
    """
    dimensions, antennas = channel.shape
    strongest, most, energy = 0, 0.0, _TINY_POWER
    for d in range(dimensions):
        own = 0.0
        for m in range(antennas):
            own += channel[d, m].real ** 2 + channel[d, m].imag ** 2
        energy += own
        if own > most:
            strongest, most = d, own
    vector = np.zeros(antennas, np.complex64)
    for d in range(dimensions):
        overlap = 0j
        for m in range(antennas):
            overlap += channel[d, m].conjugate() * channel[strongest, m]
        for m in range(antennas):
            vector[m] += channel[d, m] * (overlap / energy**1.5)
    beams = np.zeros(weights.shape[1], np.complex64)
    for m in range(antennas):
        for point in range(beams.size):
            beams[point] += vector[m] * weights[m, point]
    powers = np.empty(beams.size)
    for point in range(beams.size):
        powers[point] = beams[point].real ** 2 + beams[point].imag ** 2
    return powers, energy


@subkernel
def _climb(channel: Samples, coordinates: Doubles, k: Doubles, longest_step: float) -> float:
    """Move `k` to the top of its lobe, and return P there.

    One wave's ln P curves by −2·(2π)²·var(x) along each principal axis, which makes Newton's
    step ∂P / (2·(2π)²·var(x)·P). In a solid the step keeps to the sphere.
    """
    antennas, rank = coordinates.shape
    weights, step = np.empty(antennas, np.complex128), np.empty(rank)
    variances, power = np.zeros(rank), 0.0
    for m in range(antennas):
        for axis in range(rank):
            variances[axis] += coordinates[m, axis] ** 2 / antennas
    for _ in range(_MOST_STEPS):
        for m in range(antennas):
            radians = 0.0
            for axis in range(rank):
                radians -= math.tau * coordinates[m, axis] * k[axis]
            weights[m] = complex(math.cos(radians), math.sin(radians))
        step[:], power = 0, _TINY_POWER
        for d in range(channel.shape[0]):
            beam = 0j
            for m in range(antennas):
                beam += channel[d, m] * weights[m]
            power += beam.real**2 + beam.imag**2
            for m in range(antennas):
                lead = (channel[d, m] * weights[m] * beam.conjugate()).imag
                for axis in range(rank):
                    step[axis] += lead * coordinates[m, axis]
        outward = stiffness = length = radius = 0.0
        for axis in range(rank):
            step[axis] /= math.tau * variances[axis] * power
            outward += step[axis] * k[axis]
            stiffness += k[axis] ** 2 / variances[axis]
        for axis in range(rank):
            step[axis] -= outward / stiffness * k[axis] / variances[axis] if rank == 3 else 0.0
            length += step[axis] ** 2
        for axis in range(rank):
            k[axis] += step[axis] * min(1.0, longest_step / math.sqrt(length + _TINY_POWER))
            radius += k[axis] ** 2
        for axis in range(rank if rank == 3 else 0):
            k[axis] /= math.sqrt(radius)
        if length < _SETTLED**2:
            break
    return power
