"""Kernels that fit all users to the training block, with one beam in each lane.

In each beam z = Σ E(φₖ)·Tₖ·hₖ + noise, where Tₖ has orthonormal columns and
hₖ[d] ~ CN(0, p[k, beam]·q[k, d]). docs/algorithms.md derives the updates.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.simd.columns import join_columns
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, Lanes, conj, dot, larger, power, real, root, smaller, times_j
from beamlock.simd.maths import fill_rotation, largest, mix_rows
from beamlock.simd.memory import broadcast, load, store, total

# The block has mean power 1, and single precision resolves about this much of it.
LEAST_NOISE = 1e-7
# A dimension is faint if it expects less than this share of a whole tap's power.
FAINT_PROFILE = 0.25
# However many unknowns there are, they are never credited with more of the block than this.
_MOST_LOAD = 0.85
# Where unknowns crowd a beam, sweeps converge ever more slowly as the noise falls. Assuming some
# noise there, against the block's mean power, leaves the rest to the data-aided pass.
_CROWDED_NOISE = 0.05
# With more unknowns than carriers, the first users would also keep what belongs to the later
# ones. So the noise is at first taken to be high, and lowered sweep by sweep.
_FIRST_NOISE, _COOLING, _LAST_NOISE = 0.03, 0.8, 1e-3
_MOST_RELAXATION = 1.6
_MOST_CFO_STEP = 0.25
_MOST_SWEEPS = 40
# A sweep that moves the fit by less than this share of its own error is the last. So is one
# after which the next would plainly move it less.
_SETTLED = 0.05
# Sweeps up to this one pass over beams where a user is faint. Later ones mean a hard case.
_LAST_SPARSE_SWEEP = 5
# A user this many deviations above chance leaks into every beam above the noise.
_LEAKS_EVERYWHERE = 300.0


class Fit(NamedTuple):
    """The state that the kernels change in place. `vector` counts vectors of beams."""

    trainings: Samples
    """T, [user, instant, dimension], with an even number of dimensions."""
    expected_profile: Doubles
    carriers: int
    beams: int
    residual: Floats
    """[vector, instant]"""
    fitted: Floats
    """T·h, [user, vector, instant]"""
    taps: Floats
    """h, [user, vector, dimension]"""
    profiles: Doubles
    """q, [user, dimension]"""
    unknowns: Floats
    """[user, vector]: how many dimensions the prior leaves free."""
    deviations: Floats
    """[user, vector]: how far above chance the user stands."""
    standings: Doubles
    """[user, 2]: those deviations in the best beam, and that or all beams' pooled."""
    noise: Floats
    """[as measured | as assumed, vector]"""
    cfos: Doubles
    work: Floats


@kernel
def _project(block: Floats, training: Samples, dimensions: int, out: Floats) -> Lanes:
    """out = Tᴴ·block on the first `dimensions`, and the energy of `block` outside them."""
    size = training.shape[0]
    outside = broadcast(0.0)
    for instant in range(size):
        outside += power(load(block, instant))
    energy = outside
    for d in range(0, dimensions, 2):
        first, second = broadcast(0j), broadcast(0j)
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
def search(fit: Fit, users: Indices, trial_cfos: Doubles) -> None:
    """Start each of `users` afresh, at the trial CFO where it stands out most in the residual."""
    for k in users:
        _search(fit, k, trial_cfos)
        _note_standing(fit, k)


@kernel
def _search(fit: Fit, k: int, trial_cfos: Doubles) -> None:
    vectors, size = fit.residual.shape[:2]
    profile, block, taps = fit.expected_profile, fit.work[0], fit.work[1]
    # The faint dimensions come last, and add nothing to a search.
    dimensions, weights = 0, 0.0
    while dimensions < profile.size and (not dimensions or profile[dimensions] > FAINT_PROFILE):
        weights += min(profile[dimensions], 1.0) + min(profile[dimensions + 1], 1.0)
        dimensions += 2
    rotation = np.empty(size, np.complex64)
    best_score = -1.0
    for cfo in trial_cfos:
        fill_rotation(rotation, -cfo)
        score = 0.0
        for v in range(vectors):
            for instant in range(size):
                store(load(fit.residual, v, instant) * rotation[instant], block, instant)
            noise = _project(block, fit.trainings[k], dimensions, taps) / (size - dimensions)
            inside = broadcast(0.0)
            for d in range(dimensions):
                inside += power(load(taps, d)) * min(profile[d], 1.0)
            above = _deviations(inside / (noise * weights), weights, size)
            store(above, fit.unknowns, k, v)
            score += total(above * above)
        if score > best_score:
            fit.cfos[k], best_score = cfo, score
            for v in range(vectors):
                store(load(fit.unknowns, k, v), fit.deviations, k, v)
    for v in range(vectors):
        _clear(fit.fitted[k, v], fit.taps[k, v], fit.unknowns[k, v])
    for d in range(profile.size):
        fit.profiles[k, d] = profile[d]


@kernel
def _clear(fitted: Floats, taps: Floats, unknowns: Floats) -> None:
    for instant in range(fitted.shape[0]):
        store(broadcast(0j), fitted, instant)
    for d in range(taps.shape[0]):
        store(broadcast(0j), taps, d)
    store(broadcast(0.0), unknowns, 0)


@kernel
def _note_standing(fit: Fit, k: int) -> None:
    deviations, beams = fit.deviations[k], fit.beams
    best, squares = broadcast(0.0), broadcast(0.0)
    for v in range(deviations.shape[0]):
        best = larger(best, load(deviations, v))
        squares += load(deviations, v) * load(deviations, v)
    pooled = (total(squares) - beams / 2) / math.sqrt(1.25 * beams) if beams >= LANES // 2 else 0.0
    fit.standings[k, 0], fit.standings[k, 1] = largest(best), max(largest(best), pooled)


@kernel
def settle(fit: Fit, users: Indices) -> float:
    """Refit each of `users` to what the others leave, until nothing moves. Returns the noise."""
    vectors, size = fit.residual.shape[:2]
    noise_floor = unknowns = change = 0.0
    for q in fit.expected_profile:
        unknowns += users.size * min(q, 1.0)
    least_noise = _FIRST_NOISE if unknowns > fit.carriers else 0.0
    for sweep in range(_MOST_SWEEPS):
        for v in range(vectors):
            energy = rough = broadcast(0.0)
            for instant in range(size):
                value = load(fit.residual, v, instant)
                energy += power(value)
                # Far users leak alike into neighbouring beams, so a difference leaves the noise.
                difference = real(value) - load(fit.residual, v, instant, 0, 1)
                rough += difference * difference
            store((rough if vectors > 1 else energy) / size, fit.noise, 0, v)
            store(_assumed(energy / size, noise_floor), fit.noise, 1, v)
        before, change = change, 0.0
        for k in users:
            best = fit.standings[k, 0]
            sparse = sweep <= _LAST_SPARSE_SWEEP and 12 < best < _LEAKS_EVERYWHERE
            faint = min(2 + 0.05 * best, 7.0) if sparse else -1.0
            change = max(change, _refit(fit, k, users, noise_floor, least_noise, faint))
            _note_standing(fit, k)
        noise_floor = _median(fit.noise[0].ravel(), fit.beams)
        is_settled = change < _SETTLED or (
            change < 4 * _SETTLED and change**2 < 0.4 * _SETTLED * before
        )
        if is_settled and least_noise < max(noise_floor, _LAST_NOISE):
            break
        least_noise *= _COOLING
    return noise_floor


@kernel
def _assumed(measured: Lanes, noise_floor: float) -> Lanes:
    """The common floor, except in beams whose own measurement clearly differs from it."""
    return larger(measured * 0.8, smaller(measured * 1.5, noise_floor)) + LEAST_NOISE


@kernel
def _refit(
    fit: Fit, k: int, users: Indices, noise_floor: float, least_noise: float, faint: float
) -> float:
    """Update user k's prior, channel and CFO, except in vectors where it is below `faint`.

    Returns the change, as energy over noise for each unknown.
    """
    residual, fitted, taps, carriers = fit.residual, fit.fitted[k], fit.taps[k], fit.carriers
    profile, training = fit.profiles[k], fit.trainings[k]
    vectors, size = residual.shape[:2]
    block, projected = fit.work[0], fit.work[1]
    rotation, moved = np.empty(size, np.complex64), np.empty(size, np.complex64)
    fill_rotation(rotation, fit.cfos[k])
    seen, in_use = np.zeros(profile.size), np.zeros(vectors, np.bool_)
    weights = weighted_profile = 0.0
    for q in profile:
        weights += min(q, 1.0)
        weighted_profile += min(q, 1.0) * q
    slope = curvature = change = count = seen_weight = 1e-20

    for v in range(vectors):
        if largest(load(fit.deviations, k, v)) < faint:
            if total(load(fit.unknowns, k, v)) > 0:
                _give_back(residual[v], fitted[v], rotation)
                _clear(fitted[v], taps[v], fit.unknowns[k, v])
            continue
        in_use[v] = True
        for instant in range(size):
            own = conj(conj(load(residual, v, instant)) * rotation[instant])
            store(own + load(fitted, v, instant), block, instant)
        outside = _project(block, training, profile.size, projected)

        # The others' fits have absorbed part of the noise, and of this user.
        others = -load(fit.unknowns, k, v)
        for other in users:
            others += load(fit.unknowns, other, v)
        others = smaller(others, _MOST_LOAD * carriers)
        boost = carriers / (carriers - others)
        measured = outside * (size / (size - profile.size)) / (size - others)
        crowding = larger(others * (1 / carriers) - 0.5, 0)
        variance = larger(
            _assumed(measured, noise_floor), _CROWDED_NOISE * crowding * crowding + least_noise
        )
        store(measured, fit.noise, 0, v)
        store(variance, fit.noise, 1, v)
        error, precision = boost * variance, 1 / variance

        inside = broadcast(0.0)
        for d in range(profile.size):
            old = load(taps, v, d)
            alone = power(old + (load(projected, d) - old) * boost)
            store(alone, block, size + d, 0)
            inside += alone * min(profile[d], 1.0)
        chance = boost * larger(variance, measured) * weights
        store(_deviations(inside / chance, weights, size), fit.deviations, k, v)
        # One deviation is withheld, which empties most beams that hold only noise.
        strength = larger(inside - error * (weights + math.sqrt(weights)), 0) / weighted_profile

        free, moves = broadcast(0.0), broadcast(0.0)
        trust = strength / ((strength + error) * (strength + error))
        for d in range(profile.size):
            seen[d] += total(trust * (load(block, size + d, 0) - error))
            prior = strength * profile[d]
            new = load(projected, d) * (prior / (prior + variance))
            moves += power(new - load(taps, v, d))
            free += prior / (prior + error)
            store(new, taps, v, d)
        store(free, fit.unknowns, k, v)
        seen_weight += total(trust * strength)
        change += total(moves * precision)
        count += total(free)

        pull, stiffness = broadcast(0.0), broadcast(0.0)
        mix_rows(training, taps[v], fitted[v])
        for instant in range(size):
            signal = load(fitted, v, instant)
            store(load(block, instant), residual, v, instant)
            time = np.float32(instant - (size - 1) / 2)
            pull += dot(times_j(signal), load(block, instant)) * time
            stiffness += power(signal) * (time * time)
        slope += total(pull * precision)
        curvature += total(stiffness * precision / smaller(boost, _MOST_RELAXATION))

    step = slope / (curvature * (1 - weights / carriers)) * size / (2 * math.pi)
    step = max(-_MOST_CFO_STEP, min(step, _MOST_CFO_STEP)) if count > 1 else 0.0
    fit.cfos[k] += step
    fill_rotation(moved, fit.cfos[k])
    for v in range(vectors):
        for instant in range(size if in_use[v] else 0):
            whole = load(residual, v, instant) * rotation[instant]
            store(whole - load(fitted, v, instant) * moved[instant], residual, v, instant)
    if seen_weight > 0.1:
        _learn_profile(profile, seen, fit.expected_profile)
    return float(max(change / max(count, 1.0), curvature * (step * math.pi / size) ** 2))


@kernel
def _learn_profile(profile: Doubles, seen: Doubles, expected: Doubles) -> None:
    """Follow the power seen on each basis vector, but rule none out.

    Within 10 dB of the expected power none is lowered: in a crowd, a starved tap stays starved.
    """
    seen_sum = expected_sum = 1e-30
    for d in range(profile.size):
        seen_sum += max(seen[d], 0.0)
        expected_sum += expected[d]
    for d in range(profile.size):
        level = max(seen[d], 0.0) * expected_sum / seen_sum
        profile[d] = max(level, min(10 * level, expected[d])) + 0.01 * expected[d]


@kernel
def _give_back(block: Floats, fitted: Floats, rotation: Samples) -> None:
    for instant in range(rotation.size):
        store(load(block, instant) + load(fitted, instant) * rotation[instant], block, instant)


@kernel
def release(fit: Fit, k: int) -> None:
    """Return user k's fit to the residual."""
    rotation = np.empty(fit.residual.shape[1], np.complex64)
    fill_rotation(rotation, fit.cfos[k])
    for v in range(fit.residual.shape[0]):
        _give_back(fit.residual[v], fit.fitted[k, v], rotation)


@kernel
def results(fit: Fit, users: Indices) -> tuple[Samples, Samples, Floats, Floats, Floats]:
    """Out of the lanes: taps, the residual, unknowns, the noise power, and the taps' errors."""
    taps = np.empty((users.size, fit.taps.shape[2], fit.beams), np.complex64)
    residual = np.empty((fit.residual.shape[1], fit.beams), np.complex64)
    unknowns = np.empty((users.size, fit.beams), np.float32)
    noise, errors = fit.noise[1].ravel()[: fit.beams].copy(), np.zeros(users.size, np.float32)
    join_columns(fit.residual, residual)
    for row, k in enumerate(users):
        join_columns(fit.taps[k], taps[row])
        for b in range(fit.beams):
            unknowns[row, b] = fit.unknowns[k, b // LANES, b % LANES]
            errors[row] += unknowns[row, b] * noise[b]
    return taps, residual, unknowns, noise, errors


@kernel
def thermal_noise(fit: Fit, users: Indices) -> float:
    """The noise without what far users leak, which is alike in neighbouring beams."""
    vectors, size = fit.residual.shape[:2]
    powers = np.empty((vectors, LANES), np.float32)
    for v in range(vectors):
        rough, spare = broadcast(0.0), broadcast(float(size))
        for instant in range(size):
            difference = real(load(fit.residual, v, instant)) - load(fit.residual, v, instant, 0, 1)
            rough += difference * difference
        for k in users:
            spare -= load(fit.unknowns, k, v)
        store(rough / larger(spare, (1 - _MOST_LOAD) * size), powers, v)
    return _median(powers.ravel(), fit.beams)


@kernel
def _median(values: Floats, count: int) -> float:
    """The lower median of the first `count` values, by counting: quick for a few hundred."""
    best = math.inf
    for i in range(count):
        below = np.int32(0)
        for j in range(count):
            below += np.int32(values[j] <= values[i])
        if 2 * below >= count:
            best = min(best, values[i])
    return best
