"""How well the users can be told apart on each carrier, with carriers in lanes.

CFOs couple the carriers, so the exact error of the joint detector is dear. Users that meet on
the air at the same frequency are taken as one K × K system instead, which is close.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Doubles1, Floats, Floats1, Indices1, Samples, Samples2
from beamlock.phy.joint.lmmse import ChannelOperator
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj, power, real, root
from beamlock.simd.maths import fill_rotation, invert, wrapped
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
    rotations: Samples
    """[user, instant]: what takes a user's spectrum to the air and back, over √N."""
    interference: float
    """The worst user's, after a plain matched filter, over the noise there."""
    edge_share: float
    """About how much of that these systems leave, because they miss a block's edge."""


def carrier_gains(operator: ChannelOperator, cfos: Doubles, priors: Floats) -> CarrierGains:
    """For symbols of variance `priors`. Only the differences between `cfos` matter."""
    pairs = operator.firsts, operator.users, operator.responses
    offsets = cfos - (max(cfos.tolist()) + min(cfos.tolist())) / 2
    measured = _measure(*pairs, operator.overlaps, offsets, priors)
    rotations = np.empty_like(operator.rotations)
    edge_share = _air_rotations(*pairs[1:], offsets, rotations) if cfos.size > 1 else 0.0
    return CarrierGains(*measured[:4], rotations, measured[4], edge_share)


@kernel
def _air_rotations(
    users: Indices1, responses: Samples2, cfos: Doubles1, rotations: Samples2
) -> float:
    """Fill in C, so that E(φ)·H ≈ H·C, and return the largest share that this gets wrong.

    For a path of delay τ that is exact if C is E(φ), rolled back by τ. So τ is each user's mean
    delay, and the error is |1 − exp(j·2π·φ)|² on as many instants as its paths lie off that.
    """
    size, worst = responses.shape[1], 0.0
    fraction = np.empty(size, np.complex64)
    for user in range(cfos.size):
        step, energy = broadcast(0j), broadcast(1e-30)
        for pair in range(users.size):
            for at in range(0, size - LANES if users[pair] == user else 0, LANES):
                first, second = load(responses, pair, at), load(responses, pair, at + 1)
                step += first * conj(second)
                energy += power(first) + power(second)
        turn, whole = 2 * total(step) / total(energy), round(cfos[user])
        delay = round(math.atan2(turn.imag, turn.real) * size / math.tau)
        # A flat spread of delays, whose mean distance from its centre is this share of the block.
        spread = math.sqrt(1.5 * max(1 - abs(turn), 0.0)) / math.tau
        worst = max(worst, spread * (2 * math.sin(math.pi * cfos[user])) ** 2)
        fill_rotation(fraction, cfos[user] - whole)
        fill_rotation(rotations[user], float(whole))
        for instant in range(size):
            rotations[user, instant] *= fraction[wrapped(instant + delay, size)] * np.float32(
                size**-0.5
            )
    return worst


@kernel
def _measure(
    firsts: Indices1,
    users: Indices1,
    responses: Samples2,
    overlaps: Samples2,
    cfos: Doubles1,
    priors: Floats1,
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
                    on_air[pair, lane] = responses[pair, wrapped(at + lane - shift, size)]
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
        invert(gram)
        for j in range(count):
            for k in range(count):
                store(load(gram, j, k) * (load(norms, j) * load(norms, k)), inverses, j, k, at)
        for user in range(count):
            for lane in range(LANES):
                errors[user, wrapped(at + lane - round(cfos[user]), size)] = gram[
                    user, user, 0, lane
                ]
    worst = 0.0
    for user in range(count):
        worst = worst if interference[user] <= worst else interference[user]
    return gains, unshared, errors, inverses, worst
