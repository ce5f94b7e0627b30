"""Taking noise out of a channel estimate, without assuming how long the channel is.

The basis is the eigenvectors of the carriers' covariance under a decaying delay profile, so it
runs from short delays to long ones. Each coefficient gets the Wiener gain 1 − σ²/P, where P is the
power measured in it and its neighbours on all antennas.
"""

from functools import cache

import numpy as np

from beamlock.dtypes import Floats, Floats1, Samples, Samples2
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj
from beamlock.simd.memory import broadcast, load, store, total
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, NUMBERS, Carriers

# The profile only orders the basis. It starts early because of senders' cyclic shifts and filters.
_DELAYS = np.arange(-6, 24, 0.25)
_PROFILE = np.exp(-np.where(_DELAYS < 0, -2 * _DELAYS, _DELAYS / 3))
_NEIGHBOURS = 2
# P scatters, so a little more than the noise is taken off it.
_MARGIN = 1.2


def smooth(channel: Samples, error_powers: Floats, carriers: Carriers) -> Samples:
    """`channel` is [antenna, bin], and `error_powers` its error's variance on each antenna."""
    return shrink(channel, error_powers, delay_basis(carriers))


@cache
def delay_basis(carriers: Carriers) -> Samples:
    """[dimension, bin], orthonormal."""
    paths = np.exp(-2j * np.pi * np.outer(NUMBERS[carriers.active], _DELAYS) / FFT_SIZE)
    basis = np.zeros((carriers.active.size, FFT_SIZE), np.complex64)
    basis[:, carriers.active] = np.linalg.svd(paths * _PROFILE**0.5)[0].T
    return basis


@kernel
def shrink(channel: Samples2, error_powers: Floats1, basis: Samples2) -> Samples:
    antennas, size = len(channel), len(basis)
    coefficients, powers = np.empty((antennas, size), np.complex64), np.zeros(size, np.float32)
    for antenna in range(antennas):
        for dimension in range(size):
            products = broadcast(0j)
            for at in range(0, FFT_SIZE, LANES):
                products += load(channel, antenna, at) * conj(load(basis, dimension, at))
            coefficients[antenna, dimension] = value = total(products)
            powers[dimension] += (value.real**2 + value.imag**2) / error_powers[antenna]
    smoothed = np.zeros((antennas, FFT_SIZE), np.complex64)
    for dimension in range(size):
        low, high, around = (
            max(dimension - _NEIGHBOURS, 0),
            min(dimension + _NEIGHBOURS + 1, size),
            0.0,
        )
        for neighbour in range(low, high):
            around += powers[neighbour]
        gain = np.float32(1 - _MARGIN * antennas * (high - low) / (around + 1e-30))
        for antenna in range(antennas if gain > 0 else 0):
            value = coefficients[antenna, dimension] * gain
            for at in range(0, FFT_SIZE, LANES):
                part = load(basis, dimension, at) * value
                store(load(smoothed, antenna, at) + part, smoothed, antenna, at)
    return smoothed
