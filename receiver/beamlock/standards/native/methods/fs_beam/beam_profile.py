"""A user's power and angles, and the noise power, as the paper's methods report them."""

import math

import numpy as np
from scipy import fft
from scipy.special import fdtri, gammaincinv

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.standards.native.methods.fs_beam.beam_grid import BeamGrid, Mask
from beamlock.standards.native.methods.fs_beam.estimator import SIDELOBE_LEVEL
from beamlock.standards.native.methods.fs_beam.training_fit import TrainingFit, energy, fit_training

# How often noise or another user may pass for this user's power in one beam.
_FALSE_ALARM_RATE = 1e-6
# Power farther than this from a user's window is another lobe, not part of its spread.
_WIDEST_SPREAD_DEG = 45


def tapered_beams(training: Samples) -> Samples:
    """Beams of norm 1 with low sidelobes: those between the users hold only noise."""
    taper = np.hanning(training.shape[1] + 2)[1:-1]
    beams: Samples = fft.fft(training * (taper / np.linalg.norm(taper)).astype(np.float32))
    return beams


def estimate_noise_power(bases: Samples, cfos: Doubles, training: Samples, beams: Samples) -> float:
    """Per antenna and sample, from the training block as antennas and as unit-norm beams see it.

    The paper takes the weakest beam. A small array has no empty beam, so where the carriers
    suffice to fit all the users of `bases` at once, what that leaves is a second upper limit.
    """
    fft_size, antennas = training.shape
    weakest_of_noise = gammaincinv(fft_size, 1 / (antennas + 1))
    power = float(energy(beams, 0).min() / weakest_of_noise)
    if bases.shape[0] * bases.shape[1] < fft_size:
        power = min(power, float(fit_training(bases, cfos, training).noise_power.mean()))
    return max(power, 1e-9 * float(energy(training, 0).mean()) / fft_size)


def beam_powers(fit: TrainingFit, windows: Mask) -> Floats:
    """Each fitted user's own power per sample, [user, beam]: zero where it is lost in the rest."""
    fitted = energy(fit.taps, 1)
    by_chance = np.einsum("kaa->k", fit.tap_covariances).real[:, None] * fit.noise_power
    significant = fdtri(2 * fit.taps.shape[1], 2 * fit.spare_samples, 1 - _FALSE_ALARM_RATE)
    counted = windows | (fitted > significant * by_chance)
    powers: Floats = counted * np.maximum(fitted - by_chance, 0) / np.float32(len(fit.residual))
    return powers


def arrival_angles_deg(powers: Floats, window: Mask, grid: BeamGrid) -> tuple[float, float] | None:
    """The centre and half-width of the even spread with the moments of `powers`, [beam]."""
    powers = powers * (
        np.abs(grid.angles_deg - grid.angles_deg[window].mean()) <= _WIDEST_SPREAD_DEG
    )
    if not powers.any():
        return None
    weights = powers * (powers >= SIDELOBE_LEVEL * powers.max())
    centre = float(np.average(grid.angles_deg, weights=weights))
    return centre, math.sqrt(3 * np.average((grid.angles_deg - centre) ** 2, weights=weights))
