"""The joint CFO estimate of a group: the paper's perturbation step on Tr(P⊥·Y·Yᴴ)."""

import numpy as np

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.standards.native.methods.fs_beam.training_fit import (
    TrainingFit,
    cfo_derivative,
    fit_training,
)

# A step that is small against the estimate's own error is not worth another.
_SETTLED = 0.1
# A beam whose residual is this many times the median holds a user from outside the group.
_DISTURBED = 3


def perturbation_step(fit: TrainingFit) -> Doubles:
    """The change of each CFO that the paper's linear system gives.

    It is printed with N × N eigenvectors. With r the residual, h_k the fitted taps, 𝔹 all users'
    E·B side by side and Γ = 𝔹ᴴ·𝔹, its three traces are
        Tr(Uₙᴴ·R·𝔹_k) = −⟨r, D·B_k·h_k⟩,
        Tr(Uₙᴴ·R·𝔻_k) = −⟨r, D²·B_k·h_k⟩ − 2·⟨𝔹·Γ⁻¹·h, D·B_k·B_kᴴ·Dᴴ·r⟩,
        Tr(𝔹_kᴴ·R·𝔹_q) = ⟨P⊥·D·B_k·h_k, P⊥·D·B_q·h_q⟩.
    """
    users, taps, fft_size = fit.rotated.shape
    derivative = cfo_derivative(fft_size)[:, None]
    model = fit.rotated.reshape(users * taps, fft_size).T
    sloped = fit.rotated.swapaxes(1, 2) * derivative
    tangents = sloped @ fit.taps
    unexplained = tangents - model @ (fit.inverse_gram @ (model.conj().T @ tangents))
    flat = unexplained.reshape(users, -1)
    descent = (flat @ fit.residual.conj().ravel()).real
    bend = tangents.reshape(users, -1) @ (fit.residual.conj() * derivative).ravel()
    dual = model @ (fit.inverse_gram @ fit.taps.reshape(users * taps, -1))
    adjoint = sloped.conj().swapaxes(1, 2)
    bend += 2 * np.sum((adjoint @ dual).conj() * (adjoint @ fit.residual), axis=(1, 2))
    system = (flat.conj() @ flat.T).real - np.diag(bend.real)
    step: Doubles = np.linalg.lstsq(system.astype(np.float64), descent.astype(np.float64))[0]
    return step


def refine_cfos(bases: Samples, cfos: Doubles, beams: Samples, steps: int) -> Doubles:
    """Step from the coarse `cfos` while that pays, at most `steps` times."""
    fit = fit_training(bases, cfos, beams)
    scale = 1.0
    for _ in range(steps):
        trial_cfos = cfos + scale * perturbation_step(fit)
        trial = fit_training(bases, trial_cfos, beams)
        before, after = fit.noise_power.sum(), trial.noise_power.sum()
        if after < before:
            cfos, fit = trial_cfos, trial
        else:
            scale /= 2
        # Moving a CFO by its standard error changes the cost by about one sample's noise.
        if abs(before - after) * fit.spare_samples < _SETTLED * after / beams.shape[1]:
            break
    return cfos


def beam_weights(fit: TrainingFit) -> Floats:
    """1 for each beam, or less where an outsider is heard, so that it cannot outweigh the rest."""
    noise_power = fit.noise_power + np.finfo(np.float32).tiny
    weights: Floats = np.sqrt(np.minimum(_DISTURBED * np.median(noise_power) / noise_power, 1))
    return weights
