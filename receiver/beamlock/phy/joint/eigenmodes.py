"""A few mixtures of beams for each user, which hold its channel as well as all the beams do.

On a small array every user reaches every beam, but its channel has a rank of only three or four.
Detection then needs an FFT for each of these *eigenmodes* instead of each pair of user and beam.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Floats1, Indices, Indices1, Samples, Samples3
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, conj, power
from beamlock.simd.memory import broadcast, load, store, total


class Eigenmodes(NamedTuple):
    """A user's whitened channel, [dimension, beam], is Σ outer(taps, direction) over its own.

    The directions are orthonormal within each user.
    """

    users: Indices
    taps: Samples
    """[mode, dimension]"""
    weights: Samples
    """[mode, beam]: the conjugate directions, times the gains that whiten the beams."""
    overlaps: Samples
    """[i, j]: how much of mode j's signal arrives in mode i, of another user."""


def find_eigenmodes(
    taps: Samples, beams: Indices, gains: Floats, least_energies: Floats, most: int
) -> Eigenmodes | None:
    """The modes in `taps[user, dimension, beams]` times `gains`; None if over `most`."""
    modes = Eigenmodes(*_find(taps, beams, gains, least_energies, most + 1))
    return modes if modes.users.size <= most else None


@kernel
def _find(
    taps: Samples3, beams: Indices1, gains: Floats1, least_energies: Floats1, most: int
) -> tuple[Indices, Samples, Samples, Samples]:
    """The fields of `Eigenmodes`."""
    users, mode_taps, directions = _deflate(taps, beams, gains, least_energies, most)
    weights = np.empty((users.size, beams.size), np.complex64)
    overlaps = np.empty((users.size, users.size), np.complex64)
    for i in range(users.size):
        for b in range(beams.size):
            weights[i, b] = directions[i, b].conjugate() * gains[b]
        _project(directions, directions[i], overlaps[i])
        for j in range(users.size):
            if users[j] == users[i]:
                overlaps[i, j] = 0
    return users, mode_taps, weights, overlaps


@subkernel
def _deflate(
    taps: Samples, beams: Indices, gains: Floats, least_energies: Floats, most: int
) -> tuple[Indices, Samples, Samples]:
    """Take the leading singular vectors off one by one, each from a single power step."""
    dimensions, width = taps.shape[1], -(-beams.size // LANES) * LANES
    users, count = np.empty(most, np.int64), 0
    mode_taps = np.empty((most, dimensions), np.complex64)
    directions = np.empty((most, width), np.complex64)
    rest = np.zeros((dimensions, width), np.complex64)
    for user in range(taps.shape[0]):
        for d in range(dimensions):
            for b in range(beams.size):
                rest[d, b] = taps[user, d, beams[b]] * gains[b]
        for rank in range(min(dimensions, beams.size, most - count)):
            own, direction = mode_taps[count], directions[count]
            _project(rest, rest[_strongest_row(rest)], own)
            _combine(rest, own, direction)
            if not _project(rest, direction, own) > least_energies[user] and rank:
                break
            for d in range(dimensions):
                for at in range(0, width, LANES):
                    store(load(rest, d, at) - load(direction, at) * own[d], rest, d, at)
            users[count] = user
            count += 1
    return users[:count], mode_taps[:count], directions[:count]


@subkernel
def _strongest_row(matrix: Samples) -> int:
    best, most = 0, 0.0
    for row in range(matrix.shape[0]):
        energy = broadcast(0.0)
        for at in range(0, matrix.shape[1], LANES):
            energy += power(load(matrix, row, at))
        if total(energy) > most:
            best, most = row, total(energy)
    return best


@subkernel
def _project(matrix: Samples, direction: Samples, out: Samples) -> float:
    """out = matrix·conj(direction), and its energy."""
    energy = 0.0
    for row in range(matrix.shape[0]):
        product = broadcast(0j)
        for at in range(0, matrix.shape[1], LANES):
            product += load(matrix, row, at) * conj(load(direction, at))
        out[row] = total(product)
        energy += out[row].real ** 2 + out[row].imag ** 2
    return energy


@subkernel
def _combine(matrix: Samples, weights: Samples, out: Samples) -> None:
    """out = conj(weights)·matrix, scaled to norm 1."""
    energy, largest = broadcast(1e-30), 1e-30
    for weight in weights:
        largest = max(largest, abs(weight.real), abs(weight.imag))
    for at in range(0, matrix.shape[1], LANES):
        mixture = broadcast(0j)
        for row in range(matrix.shape[0]):
            mixture += load(matrix, row, at) * (weights[row].conjugate() * (1 / largest))
        store(mixture, out, at)
        energy += power(mixture)
    scale = 1 / math.sqrt(total(energy))
    for at in range(0, matrix.shape[1], LANES):
        store(load(out, at) * scale, out, at)
