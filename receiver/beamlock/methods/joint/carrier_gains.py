"""How well the users can be told apart on each carrier, with carriers in lanes.

CFOs couple the carriers, so the exact error of the joint detector is dear. Users that meet on
the air at the same frequency are taken as one K × K system instead, which is close.
"""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.methods.joint.lmmse import ChannelOperator
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, conj, power, real, root
from beamlock.simd.memory import broadcast, load, store, total

# Keeps the systems positive definite in single precision.
_LOADING = 1e-6


class CarrierGains(NamedTuple):
    """For noise of power 1. Bins are in natural order."""

    diagonal: Floats
    """[user, bin], of Hᴴ·H + V⁻¹."""
    unshared_diagonal: Floats
    """The same from the beams that a user has to itself."""
    errors: Floats
    """[user, bin], of the LMMSE estimate."""
    inverses: Samples
    """[user, user, bin on the air]: of each K × K system, once it is scaled to a diagonal of 1."""
    interference: float
    """The worst user's, after a plain matched filter, over the noise there."""


def carrier_gains(operator: ChannelOperator, cfos: Doubles, priors: Floats) -> CarrierGains:
    """For symbols of variance `priors`. Only the differences between `cfos` matter."""
    pairs = operator.firsts, operator.users, operator.responses, operator.overlaps
    return CarrierGains(*_measure(*pairs, cfos, priors))


@kernel
def _measure(
    firsts: Indices,
    users: Indices,
    responses: Samples,
    overlaps: Samples,
    cfos: Doubles,
    priors: Floats,
) -> tuple[Floats, Floats, Floats, Samples, float]:
    """`CarrierGains`, from G[j, k] = Σ over beams of conj(Hⱼ[s − φⱼ])·Hₖ[s − φₖ], with whole φ."""
    count, size = cfos.size, responses.shape[1]
    gains, unshared = np.empty((count, size), np.float32), np.empty((count, size), np.float32)
    errors, norms = np.empty((count, size), np.float32), np.empty((count, LANES), np.float32)
    inverses = np.empty((count, count, size), np.complex64)
    interference = np.zeros(count, np.float32)
    gram = np.empty((count, count, 2, LANES), np.float32)
    on_air = np.empty((users.size, LANES), np.complex64)
    for at in range(0, size, LANES):
        for j in range(count):
            store(broadcast(1 / priors[j]), gains, j, at)
            store(broadcast(1 / priors[j]), unshared, j, at)
            for k in range(count):
                store(broadcast(0j), gram, j, k)
        for b in range(firsts.size - 1):
            first, stop = firsts[b], firsts[b + 1]
            for pair in range(first, stop):
                user, own = users[pair], power(load(responses, pair, at))
                store(load(gains, user, at) + own, gains, user, at)
                if stop - first == 1:
                    store(load(unshared, user, at) + own, unshared, user, at)
                shift = round(cfos[user])
                store(load(responses, pair, at), on_air, pair, 0)
                for lane in range(LANES if shift else 0):
                    on_air[pair, lane] = responses[pair, (at + lane - shift) & (size - 1)]
                for other in range(0 if overlaps.size else first, pair + 1):
                    product = conj(load(on_air, pair, 0)) * load(on_air, other, 0)
                    if other < first:
                        product *= overlaps[pair, other]
                    store(load(gram, user, users[other]) + product, gram, user, users[other])
        for j in range(count):
            for k in range(j):
                store(conj(load(gram, j, k)), gram, k, j)
                overlap = power(load(gram, j, k))
                interference[j] += total(overlap / (real(load(gram, j, j)) + 1)) * priors[k] / size
                interference[k] += total(overlap / (real(load(gram, k, k)) + 1)) * priors[j] / size
        for j in range(count):
            store(load(gram, j, j) * (1 + _LOADING) + 1 / priors[j], gram, j, j)
            store(root(real(load(gram, j, j))), norms, j)
        _invert(gram)
        for j in range(count):
            for k in range(count):
                store(load(gram, j, k) * (load(norms, j) * load(norms, k)), inverses, j, k, at)
        for user in range(count):
            for lane in range(LANES):
                errors[user, (at + lane - round(cfos[user])) & (size - 1)] = gram[
                    user, user, 0, lane
                ]
    return gains, unshared, errors, inverses, float(interference.max())


@subkernel
def _invert(matrix: Floats) -> None:
    """Gauss-Jordan in place. A positive definite matrix needs no pivoting."""
    count = matrix.shape[0]
    for pivot in range(count):
        scale = 1 / real(load(matrix, pivot, pivot))
        store(broadcast(1 + 0j), matrix, pivot, pivot)
        for column in range(count):
            store(load(matrix, pivot, column) * scale, matrix, pivot, column)
        for row in range(count):
            if row != pivot:
                factor = load(matrix, row, pivot)
                store(broadcast(0j), matrix, row, pivot)
                for column in range(count):
                    rest = load(matrix, row, column) - factor * load(matrix, pivot, column)
                    store(rest, matrix, row, column)
