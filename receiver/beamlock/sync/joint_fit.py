"""Kernels that fit all users to the training block, with one beam in each lane.

In each beam z = Σ E(φₖ)·Tₖ·hₖ + noise, where Tₖ has orthonormal columns and
hₖ[d] ~ CN(0, p[k, beam]·q[k, d]). docs/algorithms.md derives the updates.
"""

import math

import numpy as np

from beamlock.arrays import Doubles, Floats, Indices, Samples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, Lanes, conj, dot, larger, power, root, smaller, times_j
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import load, spread, store, total

# The block has mean power 1, and single precision resolves about this much of it.
LEAST_NOISE = 1e-7
# However many unknowns there are, they are never credited with more of the block than this.
_MOST_LOAD = 0.85
# Where unknowns crowd a beam, sweeps converge ever more slowly as the noise falls. Assuming some
# noise there, against the block's mean power, leaves the rest to the data-aided pass.
_CROWDED_NOISE = 0.05
_MOST_RELAXATION = 1.6
_MOST_CFO_STEP = 0.25


@kernel
def _project(block: Floats, training: Samples, out: Floats) -> Lanes:
    """out = Tᴴ·block, and the energy of `block` outside T's span.

    `training` is [instant, dimension], with an even number of dimensions.
    """
    size, dimensions = training.shape
    outside = spread(0.0)
    for instant in range(size):
        outside += power(load(block, instant))
    energy = outside
    for d in range(0, dimensions, 2):
        first, second = spread(0j), spread(0j)
        for instant in range(size):
            value = conj(load(block, instant))
            first += value * training[instant, np.uint64(d)]
            second += value * training[instant, np.uint64(d + 1)]
        store(conj(first), out, d)
        store(conj(second), out, d + 1)
        outside -= power(first) + power(second)
    return larger(outside, energy * 3e-7 + LEAST_NOISE)


@kernel
def _deviations(ratio: Lanes, dimensions: float, size: int) -> Lanes:
    """How far a ratio of mean powers, inside a subspace over outside, lies above chance."""
    return larger(root(ratio) - 1, 0) * (2 / math.sqrt(1 / dimensions + 1 / (size - dimensions)))


@kernel
def search_cfos(
    residual: Floats, training: Samples, profile: Doubles, cfos: Doubles, work: Floats
) -> tuple[float, Floats]:
    """The trial CFO at which one user stands out most, and its deviations above chance per beam."""
    vectors, size = residual.shape[:2]
    block, taps = work[0], work[1]
    rotation = np.empty(size, np.complex64)
    deviations = np.zeros((cfos.size, vectors * LANES), np.float32)
    best, best_score = 0, -1.0
    for trial in range(cfos.size):
        fill_rotation(rotation, -cfos[trial])
        score = 0.0
        for v in range(vectors):
            for instant in range(size):
                store(load(residual, v, instant) * rotation[instant], block, instant)
            noise = _project(block, training, taps) / (size - profile.size)
            inside, weights = spread(0.0), 0.0
            for d in range(profile.size):
                inside += power(load(taps, d)) * min(profile[d], 1.0)
                weights += min(profile[d], 1.0)
            above = _deviations(inside / (noise * weights), weights, size)
            store(above, deviations, trial, v * LANES)
            score += total(above * above)
        if score > best_score:
            best, best_score = trial, score
    return cfos[best], deviations[best]


@kernel
def sweep(
    users: Indices,
    trainings: Samples,
    expected_profile: Doubles,
    carriers: int,
    noise_floor: float,
    residual: Floats,
    fitted: Floats,
    taps: Floats,
    profiles: Doubles,
    unknowns: Floats,
    deviations: Floats,
    noise: Floats,
    cfos: Doubles,
    work: Floats,
) -> float:
    """Refit each user in turn to what the others leave, in place.

    `noise` is [as measured | as assumed, vector]. Returns the largest of the users' changes,
    as energy over noise per fitted unknown.
    """
    vectors, size = residual.shape[:2]
    dimensions = expected_profile.size
    block, projected = work[0], work[1]
    rotation, moved = np.empty(size, np.complex64), np.empty(size, np.complex64)
    seen = np.empty(dimensions)
    largest_change = 0.0
    for k in users:
        fill_rotation(rotation, cfos[k])
        profile, training = profiles[k], trainings[k]
        weights = weighted_profile = 0.0
        for d in range(dimensions):
            seen[d] = 0.0
            weights += min(profile[d], 1.0)
            weighted_profile += min(profile[d], 1.0) * profile[d]
        slope = curvature = change = count = seen_weight = 1e-20
        for v in range(vectors):
            for instant in range(size):
                own = conj(conj(load(residual, v, instant)) * rotation[instant])
                store(own + load(fitted, k, v, instant), block, instant)
            outside = _project(block, training, projected)

            # The others' fits have absorbed part of the noise, and of this user.
            others = -load(unknowns, k, v)
            for other in users:
                others += load(unknowns, other, v)
            others = smaller(others, _MOST_LOAD * carriers)
            boost = carriers / (carriers - others)
            measured = outside * (size / (size - dimensions)) / (size - others)
            store(measured, noise, 0, v)
            variance = larger(measured * 0.8, smaller(measured * 1.5, noise_floor))
            crowding = larger(others * (1 / carriers) - 0.5, 0)
            variance = larger(variance, _CROWDED_NOISE * crowding * crowding)
            store(variance, noise, 1, v)
            error = boost * variance

            inside = spread(0.0)
            for d in range(dimensions):
                old = load(taps, k, v, d)
                alone = power(old + (load(projected, d) - old) * boost)
                store(alone, block, size + d, 0)
                inside += alone * min(profile[d], 1.0)
            store(_deviations(inside / (error * weights), weights, size), deviations, k, v)
            # One deviation is withheld, which empties most beams that hold only noise.
            strength = larger(inside - error * (weights + math.sqrt(weights)), 0) / weighted_profile

            fitted_count = spread(0.0)
            trust = strength / ((strength + error) * (strength + error))
            seen_weight += total(trust * strength)
            for d in range(dimensions):
                seen[d] += total(trust * (load(block, size + d, 0) - error))
                prior = strength * profile[d]
                new = load(projected, d) * (prior / (prior + variance))
                change += total(power(new - load(taps, k, v, d)) / variance)
                store(new, taps, k, v, d)
                fitted_count += prior / (prior + error)
            store(fitted_count, unknowns, k, v)
            count += total(fitted_count)

            pull, stiffness = spread(0.0), spread(0.0)
            for instant in range(size):
                signal = spread(0j)
                for d in range(dimensions):
                    signal += load(taps, k, v, d) * training[instant, d]
                store(signal, fitted, k, v, instant)
                store(load(block, instant), residual, v, instant)
                time = np.float32(instant - (size - 1) / 2)
                pull += dot(times_j(signal), load(block, instant)) * time
                stiffness += power(signal) * (time * time)
            slope += total(pull / variance)
            curvature += total(stiffness / (variance * smaller(boost, _MOST_RELAXATION)))

        step = slope / (curvature * (1 - weights / carriers)) * size / (2 * math.pi)
        step = max(-_MOST_CFO_STEP, min(step, _MOST_CFO_STEP)) if count > 1 else 0.0
        cfos[k] += step
        fill_rotation(moved, cfos[k])
        for v in range(vectors):
            for instant in range(size):
                whole = load(residual, v, instant) * rotation[instant]
                store(whole - load(fitted, k, v, instant) * moved[instant], residual, v, instant)
        if seen_weight > 0.1:
            _learn_profile(profile, seen, expected_profile)
        cfo_change = curvature * (step * 2 * math.pi / size) ** 2
        largest_change = max(largest_change, change / max(count, 1.0), cfo_change / 4)
    return largest_change


@kernel
def _learn_profile(profile: Doubles, seen: Doubles, expected: Doubles) -> None:
    """Follow the power seen on each basis vector, but rule none out."""
    seen_sum = expected_sum = 1e-30
    for d in range(profile.size):
        seen_sum += max(seen[d], 0.0)
        expected_sum += expected[d]
    for d in range(profile.size):
        profile[d] = 0.97 * max(seen[d], 0.0) * expected_sum / seen_sum + 0.03 * expected[d]


@kernel
def add_fitted(block: Floats, fitted: Floats, cfo: float) -> None:
    """Give one user's fitted signal back to `block`."""
    rotation = np.empty(block.shape[1], np.complex64)
    fill_rotation(rotation, cfo)
    for v in range(block.shape[0]):
        for instant in range(rotation.size):
            signal = load(fitted, v, instant) * rotation[instant]
            store(load(block, v, instant) + signal, block, v, instant)


@kernel
def median(values: Floats, count: int) -> float:
    """The lower median of the first `count` values, by counting: quick for a few hundred."""
    best = math.inf
    for i in range(count):
        below = 0
        for j in range(count):
            below += values[j] <= values[i]
        if 2 * below >= count:
            best = min(best, values[i])
    return best
