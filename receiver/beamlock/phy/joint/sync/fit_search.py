"""The kernel that looks for users in the fit's residual, with one beam in each lane."""

import math

import numpy as np

from beamlock.dtypes import Doubles, Doubles1, Floats, Indices1, Samples
from beamlock.phy.joint.sync.fit_state import FAINT_PROFILE, LEAST_NOISE, ROUNDING, Fit
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, Lanes, larger, power, root
from beamlock.simd.maths import fill_rotation, project_rows
from beamlock.simd.memory import broadcast, load, store, total

PARTS = 4
"""The block is projected in so many parts. Turning each as a whole then stands in for any CFO
within half a carrier, at a loss of 0.2 dB at most."""


@kernel
def search(fit: Fit, users: Indices1, trial_cfos: Doubles1) -> None:
    """Start each of `users` afresh, at the trial CFO that gives the largest Σ z² over the beams."""
    vectors, size = fit.residual.shape[:2]
    profile, trials = fit.expected_profile, trial_cfos.size
    # The faint dimensions come last, and add nothing to a search.
    dimensions = 2
    while dimensions < profile.size and profile[dimensions] > FAINT_PROFILE:
        dimensions += 2
    z_scores = np.empty((users.size, trials, vectors, LANES), np.float32)
    rotation, turns = np.empty(size, np.complex64), np.empty((trials, PARTS), np.complex64)
    stop = 0
    while stop < trials:
        first = stop
        while stop < trials and trial_cfos[stop] < trial_cfos[first] + 1:
            stop += 1
        centre = (trial_cfos[first] + trial_cfos[stop - 1]) / 2
        fill_rotation(rotation, -centre)
        for trial in range(first, stop):
            for part in range(PARTS):
                angle = math.tau * (centre - trial_cfos[trial]) * part / PARTS
                turns[trial, part] = complex(math.cos(angle), math.sin(angle))
        for v in range(vectors):
            energy = broadcast(0.0)
            for instant in range(size):
                store(load(fit.residual, v, instant) * rotation[instant], fit.block, instant)
                energy += power(load(fit.block, instant))
            for row, k in enumerate(users):
                for part in range(PARTS):
                    low, high = part * size // PARTS, (part + 1) * size // PARTS
                    out = fit.projected[part * dimensions :]
                    project_rows(fit.trainings[k, low:high], dimensions, fit.block[low:high], out)
                for trial in range(first, stop):
                    z = _z_score(fit.projected, turns[trial], profile[:dimensions], energy, size)
                    store(z, z_scores, row, trial, v)

    for row, k in enumerate(users):
        best, best_score = 0, -1.0
        for trial in range(trials):
            squares = broadcast(0.0)
            for v in range(vectors):
                squares += load(z_scores, row, trial, v) * load(z_scores, row, trial, v)
            if total(squares) > best_score:
                best, best_score = trial, total(squares)
        fit.cfos[k] = trial_cfos[best]
        for v in range(vectors):
            store(load(z_scores, row, best, v), fit.z_scores, k, v)
            store(broadcast(0.0), fit.unknowns, k, v)
            for d in range(profile.size):
                store(broadcast(0j), fit.taps, k, v, d)
        for d in range(profile.size):
            fit.profiles[k, d] = profile[d]


@subkernel
def _z_score(parts: Floats, turns: Samples, profile: Doubles, energy: Lanes, size: int) -> Lanes:
    """2·(√F − 1)/√(1/d + 1/(N − d)), where F is the mean power inside T's span over outside.

    The projection on T is Σ `turns[part]`·`parts[part·dimension]`.
    """
    inside, weighted, weights = broadcast(0.0), broadcast(0.0), 0.0
    for d in range(profile.size):
        projected = load(parts, d)
        for part in range(1, PARTS):
            projected += load(parts, part * profile.size + d) * turns[part]
        inside += power(projected)
        weighted += power(projected) * min(profile[d], 1.0)
        weights += min(profile[d], 1.0)
    noise = larger(energy - inside, energy * ROUNDING + LEAST_NOISE) / (size - profile.size)
    deviation = math.sqrt(1 / weights + 1 / (size - weights)) / 2
    return larger(root(weighted / (noise * weights)) - 1, 0) * (1 / deviation)
