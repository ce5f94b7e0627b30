"""The first path's delay on an array that tells no angles, where each path has free gains.

H[s, m] = Σₗ C[l, m] · exp(−j·2π·s·τₗ / N)
"""

import numpy as np

from beamlock.antennas.angles.path_refinement import Complex
from beamlock.dtypes import Doubles

_MOST_STEPS = 20
# A longer step could leave the path's own lobe.
_LONGEST_STEP_SAMPLES = 0.25
_SETTLED_SAMPLES = 2e-3
# Nearer than this, two paths take huge and opposite gains, which say nothing of either.
_LEAST_APART_SAMPLES = 0.15


def refine_delays(
    channel: Complex, slopes: Complex, delays: Doubles
) -> tuple[Doubles, Doubles, Complex] | None:
    """Gauss-Newton on `delays[path]`, with the gains projected out. None if two paths meet.

    `channel` is [antenna, carrier], and `slopes[carrier]` is −j·2π·s/N. Returns the delays, the
    paths' powers, and the residual.
    """
    step = np.zeros(delays.size)
    for count in range(_MOST_STEPS):
        delays = delays + step
        if (np.diff(np.sort(delays)) < _LEAST_APART_SAMPLES).any():
            return None
        ramps = np.exp(delays[:, None] * slopes)
        inverse = np.linalg.solve(ramps @ ramps.conj().T, ramps).conj().T
        gains = channel @ inverse
        residual = channel - gains @ ramps
        if count and np.abs(step).max() < _SETTLED_SAMPLES:
            break
        derivatives = ramps * slopes
        derivatives -= derivatives @ inverse @ ramps
        curvature = ((derivatives.conj() @ derivatives.T) * (gains.conj().T @ gains)).real
        gradient = (gains.conj() * (residual @ derivatives.conj().T)).real.sum(axis=0)
        step = np.linalg.lstsq(curvature, gradient)[0]
        step *= _LONGEST_STEP_SAMPLES / max(np.abs(step).max(), _LONGEST_STEP_SAMPLES)
    return delays, np.sum(np.abs(gains) ** 2, axis=0), residual
