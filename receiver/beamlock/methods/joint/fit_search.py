"""The kernel that looks for users in the fit's residual, with one beam in each lane."""

import math

import numpy as np

from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.methods.joint.fit_state import FAINT_PROFILE, LEAST_NOISE, ROUNDING, Fit
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import Lanes, larger, power, root
from beamlock.simd.maths import clear_rows, fill_rotation, project_rows
from beamlock.simd.memory import broadcast, load, store, total


@kernel
def search(fit: Fit, users: Indices, trial_cfos: Doubles) -> None:
    """Start each of `users` afresh, at the trial CFO that gives the largest Σ z² over the beams."""
    vectors, size = fit.residual.shape[:2]
    rotation = np.empty(size, np.complex64)
    for k in users:
        best_score = -1.0
        for cfo in trial_cfos:
            fill_rotation(rotation, -cfo)
            score = 0.0
            for v in range(vectors):
                z = _z_score(fit, fit.residual[v], fit.trainings[k], rotation)
                store(z, fit.unknowns, k, v)
                score += total(z * z)
            if score > best_score:
                fit.cfos[k], best_score = cfo, score
                for v in range(vectors):
                    store(load(fit.unknowns, k, v), fit.z_scores, k, v)
        for v in range(vectors):
            clear_rows(fit.fitted[k, v], size)
            clear_rows(fit.taps[k, v], fit.taps.shape[2])
            store(broadcast(0.0), fit.unknowns, k, v)
        for d in range(fit.expected_profile.size):
            fit.profiles[k, d] = fit.expected_profile[d]


@subkernel
def _z_score(fit: Fit, beams: Floats, training: Samples, rotation: Samples) -> Lanes:
    """2·(√F − 1)/√(1/d + 1/(N − d)), where F is the mean power inside T's span over outside."""
    size, profile = rotation.size, fit.expected_profile
    # The faint dimensions come last, and add nothing to a search.
    dimensions, weights = 0, 0.0
    while dimensions < profile.size and (not dimensions or profile[dimensions] > FAINT_PROFILE):
        weights += min(profile[dimensions], 1.0) + min(profile[dimensions + 1], 1.0)
        dimensions += 2
    energy = inside = weighted = broadcast(0.0)
    for instant in range(size):
        store(load(beams, instant) * rotation[instant], fit.block, instant)
        energy += power(load(beams, instant))
    project_rows(training, dimensions, fit.block, fit.projected)
    for d in range(dimensions):
        inside += power(load(fit.projected, d))
        weighted += power(load(fit.projected, d)) * min(profile[d], 1.0)
    noise = larger(energy - inside, energy * ROUNDING + LEAST_NOISE) / (size - dimensions)
    deviation = math.sqrt(1 / weights + 1 / (size - weights)) / 2
    return larger(root(weighted / (noise * weights)) - 1, 0) * (1 / deviation)
