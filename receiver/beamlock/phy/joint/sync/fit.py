"""Kernels that fit all users to the training block, one after another, until nothing moves."""

import math

import numpy as np

from beamlock.dtypes import Doubles, Doubles1, Floats, Indices, Indices1, Samples
from beamlock.phy.joint.sync.fit_state import LEAST_NOISE, MOST_LOAD, ROUNDING, Fit
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import Lanes, conj, dot, larger, power, real, root, smaller, times_j
from beamlock.simd.maths import (
    clear_rows,
    fill_rotation,
    largest,
    lower_median,
    mix_rows,
    project_rows,
)
from beamlock.simd.memory import broadcast, load, store, total

# Where unknowns crowd a beam, sweeps converge ever more slowly as the noise falls. Assuming some
# noise there, against the block's mean power, leaves the rest to the data-aided pass.
_CROWDED_NOISE = 0.05
_CROWDED_LOAD = 0.5
# With more unknowns than carriers, the first users would also keep what belongs to the later
# ones. So the noise is at first taken to be high, and lowered sweep by sweep.
_FIRST_NOISE, _COOLING, _LAST_NOISE = 0.03, 0.8, 1e-3
# A beam's noise is taken as the common floor if that lies within these factors of its own
# measurement, which chance moves by as much in a short block.
_NOISE_BELOW, _NOISE_ABOVE = 0.8, 1.5
# The others' fits hide part of a CFO's error. Longer steps make up for it, and diverge from 2.
_MOST_RELAXATION = 1.6
# Half the search's spacing: beyond it the cost is no parabola.
_MOST_CFO_STEP = 0.25
_MOST_SWEEPS = 40
# A sweep that moves the fit by less than this share of its own error is the last. So is one
# under `_NEARLY_SETTLED` if, at the same rate, the next would be under `_NEXT_SETTLED`.
_SETTLED, _NEARLY_SETTLED, _NEXT_SETTLED = 0.05, 0.2, 0.02
# So is one that moves no user by more than this many times the noise at a safe SNR, unless the
# noise itself is `_NEARLY_SAFE` times higher than that. The next would move a tenth as far.
_ROUGHLY_SETTLED, _NEARLY_SAFE = 10.0, 4.0
# Sweeps up to this one pass over beams where a user is faint. Later ones mean a hard case.
_LAST_SPARSE_SWEEP = 5
# Only for peak z-scores between these: a weaker user's beams cannot be told from the empty ones,
# and a stronger one leaks into every beam above the noise.
_LEAST_SPARSE_Z, _MOST_SPARSE_Z = 12.0, 300.0
# Faint is below what 16 empty beams reach by chance, plus a share of the peak, up to a limit.
_CHANCE_Z, _FAINT_SHARE, _MOST_FAINT_Z = 2.0, 0.05, 7.0
# The profile is learnt from no less than this, in beams that stand well above the noise.
_LEAST_EVIDENCE = 0.1
# A tap within this factor of its expected power is not lowered: in a crowd, a starved tap stays
# starved. And none falls below the share after it, so that each can come back.
_PROFILE_SLACK, _LEAST_PROFILE = 10.0, 0.01
_TINY = 1e-20


@kernel
def settle(fit: Fit, users: Indices1, safe_snrs: Doubles1) -> tuple[float, bool]:
    """Minimize Σ over beams of ‖z − Σ E(φₖ)·Tₖ·hₖ‖²/σ² + Σ |hₖ[d]|²/(p·q), for k in `users`.

    Unless `safe_snrs[user]` is empty, σ² is kept so high that some user has no more than that
    after combining. Returns the typical beam's noise power, and whether the fit stopped short.
    """
    noise_floor = change = safe_noise = 0.0
    is_overloaded = users.size * _whole_taps(fit.expected_profile) > fit.carriers
    cooling_noise = _FIRST_NOISE if is_overloaded else 0.0
    for sweep in range(_MOST_SWEEPS):
        least_noise = max(cooling_noise, safe_noise)
        _measure_empty_beams(fit, noise_floor, safe_noise)
        before, change, moved = change, 0.0, 0.0
        for k in users:
            faint_z = _faint_z(fit.z_scores[k]) if sweep <= _LAST_SPARSE_SWEEP else -1.0
            own_change, own_moved = _update_user(fit, k, users, noise_floor, least_noise, faint_z)
            change, moved = max(change, own_change), max(moved, own_moved)
        noise_floor = lower_median(fit.measured_noise.ravel(), fit.beams)
        is_settled = change < _SETTLED or (
            change < _NEARLY_SETTLED and change**2 < _NEXT_SETTLED * before
        )
        if cooling_noise < max(noise_floor, safe_noise, _LAST_NOISE):
            if is_settled:
                break
            is_safe = moved < _ROUGHLY_SETTLED * fit.carriers * safe_noise
            if is_safe and noise_floor < _NEARLY_SAFE * safe_noise:
                return noise_floor, True
        cooling_noise *= _COOLING
        safe_noise = _safe_noise(fit, safe_snrs)
    return noise_floor, safe_noise > noise_floor


@kernel
def release(fit: Fit, k: int) -> None:
    """Return user k's fit to the residual."""
    rotation = np.empty(fit.residual.shape[1], np.complex64)
    fill_rotation(rotation, fit.cfos[k])
    for v in range(fit.residual.shape[0]):
        _leave(fit, k, v, rotation)


@subkernel
def _safe_noise(fit: Fit, safe_snrs: Doubles) -> float:
    """The least of ‖hₖ‖²/(A·`safe_snrs[k]`), or 0 if there are none."""
    noise = math.inf if safe_snrs.size else 0.0
    for k in range(safe_snrs.size):
        noise = min(noise, _energy(fit, k) / (fit.carriers * safe_snrs[k]))
    return noise


@subkernel
def _energy(fit: Fit, k: int) -> float:
    """‖hₖ‖²"""
    energy = broadcast(0.0)
    for v in range(fit.taps.shape[1]):
        for d in range(fit.taps.shape[2]):
            energy += power(load(fit.taps, k, v, d))
    return float(total(energy))


@subkernel
def _whole_taps(profile: Doubles) -> float:
    """How many dimensions a profile fills."""
    count = 0.0
    for q in profile:
        count += min(q, 1.0)
    return count


@subkernel
def _faint_z(z_scores: Floats) -> float:
    """The z-score below which a sweep may pass over a vector of beams; negative for none."""
    peaks = broadcast(0.0)
    for v in range(z_scores.shape[0]):
        peaks = larger(peaks, load(z_scores, v))
    peak = largest(peaks)
    is_sparse = _LEAST_SPARSE_Z < peak < _MOST_SPARSE_Z
    return min(_CHANCE_Z + _FAINT_SHARE * peak, _MOST_FAINT_Z) if is_sparse else -1.0


@subkernel
def _measure_empty_beams(fit: Fit, noise_floor: float, least: float) -> None:
    """The noise from the residual alone. It stands for the beams that no user then updates."""
    vectors, size = fit.residual.shape[:2]
    for v in range(vectors):
        energy = rough = broadcast(0.0)
        for instant in range(size):
            value = load(fit.residual, v, instant)
            energy += power(value)
            # Far users leak alike into neighbouring beams, so a difference leaves the noise.
            difference = real(value) - load(fit.residual, v, instant, 0, 1)
            rough += difference * difference
        store((rough if vectors > 1 else energy) / size, fit.measured_noise, v)
        store(larger(_assumed(energy / size, noise_floor), least), fit.assumed_noise, v)


@subkernel
def _assumed(measured: Lanes, noise_floor: float) -> Lanes:
    """The common floor, except in beams whose own measurement clearly differs from it."""
    nearest = larger(measured * _NOISE_BELOW, smaller(measured * _NOISE_ABOVE, noise_floor))
    return nearest + LEAST_NOISE


@subkernel
def _update_user(
    fit: Fit, k: int, users: Indices, noise_floor: float, least_noise: float, faint_z: float
) -> tuple[float, float]:
    """User k's noise, prior, channel and CFO, except in vectors where it is below `faint_z`.

    Returns the change, as energy over noise for each unknown, and as plain energy.
    """
    vectors, size = fit.residual.shape[:2]
    rotation = np.empty(size, np.complex64)
    fill_rotation(rotation, fit.cfos[k])
    seen, in_use = np.zeros(fit.profiles.shape[1]), np.zeros(vectors, np.bool_)
    gradient = curvature = change = moved = unknowns = evidence = _TINY
    for v in range(vectors):
        if largest(load(fit.z_scores, k, v)) < faint_z:
            _leave(fit, k, v, rotation)
            continue
        in_use[v] = True
        outside = _isolate(fit, k, v, rotation)
        boost = _update_noise(fit, k, v, users, outside, noise_floor, least_noise)
        strength = _update_strength(fit, k, v, boost)
        evidence += _note_profile(fit, v, strength, boost, seen)
        moves = _update_channel(fit, k, v, strength, boost)
        change, moved = change + total(moves / load(fit.assumed_noise, v)), moved + total(moves)
        unknowns += total(load(fit.unknowns, k, v))
        own_gradient, own_curvature = _cfo_terms(fit, k, v, boost)
        gradient, curvature = gradient + own_gradient, curvature + own_curvature

    # The channel follows a part of any step, which flattens the cost.
    flattening = 1 - _whole_taps(fit.profiles[k]) / fit.carriers
    step = gradient / (curvature * flattening) * size / math.tau
    step = max(-_MOST_CFO_STEP, min(step, _MOST_CFO_STEP)) if unknowns > 1 else 0.0
    fit.cfos[k] += step
    _subtract(fit, k, in_use, rotation)
    if evidence > _LEAST_EVIDENCE:
        _update_profile(fit.profiles[k], seen, fit.expected_profile)
    change = max(change / max(unknowns, 1.0), curvature * (step * math.pi / size) ** 2)
    return change, moved + _energy(fit, k) * (step * math.pi) ** 2 / 3


@subkernel
def _leave(fit: Fit, k: int, v: int, rotation: Samples) -> None:
    """Take user k out of a vector of beams."""
    if total(load(fit.unknowns, k, v)) > 0:
        for instant in range(rotation.size):
            own = load(fit.fitted, k, v, instant) * rotation[instant]
            store(load(fit.residual, v, instant) + own, fit.residual, v, instant)
        clear_rows(fit.taps[k, v], fit.taps.shape[2])
        store(broadcast(0.0), fit.unknowns, k, v)


@subkernel
def _isolate(fit: Fit, k: int, v: int, rotation: Samples) -> Lanes:
    """The residual becomes w = Eᴴ·(z less the others), and `projected` u = Tᴴ·w.

    Returns ‖w‖² − ‖u‖².
    """
    energy = inside = broadcast(0.0)
    is_fitted = total(load(fit.unknowns, k, v)) > 0
    residual, fitted = fit.residual[v], fit.fitted[k, v]
    for instant in range(rotation.size):
        own = conj(conj(load(residual, instant)) * rotation[instant])
        if is_fitted:
            own += load(fitted, instant)
        store(own, residual, instant)
        energy += power(own)
    project_rows(fit.trainings[k], fit.taps.shape[2], residual, fit.projected)
    for d in range(fit.taps.shape[2]):
        inside += power(load(fit.projected, d))
    return larger(energy - inside, energy * ROUNDING + LEAST_NOISE)


@subkernel
def _update_noise(
    fit: Fit, k: int, v: int, users: Indices, outside: Lanes, noise_floor: float, least: float
) -> Lanes:
    """σ² = c·(‖w‖² − ‖u‖²)/(N − D). Returns c = A/(A − f), for the others' f unknowns."""
    size, dimensions, carriers = fit.residual.shape[1], fit.taps.shape[2], fit.carriers
    others = -load(fit.unknowns, k, v)
    for other in users:
        others += load(fit.unknowns, other, v)
    others = smaller(others, MOST_LOAD * carriers)
    measured = outside * (size / (size - dimensions)) / (size - others)
    crowding = larger(others * (1 / carriers) - _CROWDED_LOAD, 0)
    least_here = _CROWDED_NOISE * crowding * crowding + least
    store(measured, fit.measured_noise, v)
    store(larger(_assumed(measured, noise_floor), least_here), fit.assumed_noise, v)
    return carriers / (carriers - others)


@subkernel
def _update_strength(fit: Fit, k: int, v: int, boost: Lanes) -> Lanes:
    """The prior's p, from `tap_powers` = |h + c·(u − h)|², whose error is c·σ². Notes z too."""
    profile, size = fit.profiles[k], fit.residual.shape[1]
    inside, weights, expected = broadcast(0.0), _whole_taps(profile), 0.0
    for d in range(profile.size):
        old = load(fit.taps, k, v, d)
        alone = power(old + (load(fit.projected, d) - old) * boost)
        store(alone, fit.tap_powers, d)
        inside += alone * min(profile[d], 1.0)
        expected += min(profile[d], 1.0) * profile[d]
    noise = load(fit.assumed_noise, v)
    chance = boost * larger(noise, load(fit.measured_noise, v)) * weights
    deviation = math.sqrt(1 / weights + 1 / (size - weights)) / 2
    store(larger(root(inside / chance) - 1, 0) * (1 / deviation), fit.z_scores, k, v)
    # One standard deviation is withheld, which empties most beams that hold only noise.
    return larger(inside - boost * noise * (weights + math.sqrt(weights)), 0) / expected


@subkernel
def _note_profile(fit: Fit, v: int, strength: Lanes, boost: Lanes, seen: Doubles) -> float:
    """Add each tap's power to `seen`, weighted by p/(p + c·σ²)². Returns the weight of it all."""
    error = boost * load(fit.assumed_noise, v)
    weight = strength / ((strength + error) * (strength + error))
    for d in range(seen.size):
        seen[d] += total(weight * (load(fit.tap_powers, d) - error))
    return float(total(weight * strength))


@subkernel
def _update_channel(fit: Fit, k: int, v: int, strength: Lanes, boost: Lanes) -> Lanes:
    """h = u·p·q/(p·q + σ²), and T·h. Returns ‖Δh‖²."""
    noise = load(fit.assumed_noise, v)
    unknowns = moves = broadcast(0.0)
    for d in range(fit.taps.shape[2]):
        prior = strength * fit.profiles[k, d]
        new = load(fit.projected, d) * (prior / (prior + noise))
        moves += power(new - load(fit.taps, k, v, d))
        unknowns += prior / (prior + boost * noise)
        store(new, fit.taps, k, v, d)
    store(unknowns, fit.unknowns, k, v)
    mix_rows(fit.trainings[k], fit.taps[k, v], fit.fitted[k, v])
    return moves


@subkernel
def _cfo_terms(fit: Fit, k: int, v: int, boost: Lanes) -> tuple[float, float]:
    """Σ Re((∂s)ᴴ·w)/σ² and Σ ‖∂s‖²/σ², for s = T·h and ∂s = j·t·s."""
    size = fit.residual.shape[1]
    gradient = curvature = broadcast(0.0)
    for instant in range(size):
        signal, time = load(fit.fitted, k, v, instant), np.float32(instant - (size - 1) / 2)
        gradient += dot(times_j(signal), load(fit.residual, v, instant)) * time
        curvature += power(signal) * (time * time)
    noise = load(fit.assumed_noise, v)
    return total(gradient / noise), total(curvature / (noise * smaller(boost, _MOST_RELAXATION)))


@subkernel
def _subtract(fit: Fit, k: int, in_use: np.ndarray, old_rotation: Samples) -> None:
    """Turn w back to the air, and take off user k at its new CFO."""
    rotation = np.empty(old_rotation.size, np.complex64)
    fill_rotation(rotation, fit.cfos[k])
    for v in range(in_use.size):
        for instant in range(rotation.size if in_use[v] else 0):
            whole = load(fit.residual, v, instant) * old_rotation[instant]
            own = load(fit.fitted, k, v, instant) * rotation[instant]
            store(whole - own, fit.residual, v, instant)


@subkernel
def _update_profile(profile: Doubles, seen: Doubles, expected: Doubles) -> None:
    """q follows the power seen on each basis vector, but rules none out."""
    seen_sum = expected_sum = 1e-30
    for d in range(profile.size):
        seen_sum += max(seen[d], 0.0)
        expected_sum += expected[d]
    for d in range(profile.size):
        level = max(seen[d], 0.0) * expected_sum / seen_sum
        level = max(level, min(_PROFILE_SLACK * level, expected[d]))
        profile[d] = level + _LEAST_PROFILE * expected[d]
