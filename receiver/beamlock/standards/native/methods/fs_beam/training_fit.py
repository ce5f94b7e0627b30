"""The paper's model of a training block, Y = Σ E(φ)·B·H + noise, and its least-squares fit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from beamlock.dtypes import Floats, Samples
from beamlock.standards.native.layout import Layout

# Keeps the fit finite when two users' training spans nearly the same space.
_LOADING = 1e-7


def cfo_rotation(cfos: ArrayLike, fft_size: int) -> Samples:
    """The diagonal of E(cfo), as [..., instant]."""
    turns = np.multiply.outer(cfos, np.arange(fft_size) / fft_size)
    rotation: Samples = np.exp(2j * np.pi * turns).astype(np.complex64)
    return rotation


def cfo_derivative(fft_size: int) -> Samples:
    """The diagonal of D, for which dE/dφ = D·E."""
    return (2j * np.pi / fft_size * np.arange(fft_size)).astype(np.complex64)


def training_bases(layout: Layout, delays: Samples, training: Samples) -> Samples:
    """Orthonormal bases Q of what each training block can become, [user, tap, instant].

    `delays` is an orthonormal [active carrier, tap] basis of the channels' responses, and
    `training` holds symbols of modulus 1, [user, active carrier].
    """
    scale = np.float32(np.sqrt(layout.carriers.size / layout.waveform.fft_size))
    return layout.to_time(training[:, None, :] * delays.T) * scale


def energy(values: Samples, axis: int) -> Floats:
    """The sum of squared magnitudes along one axis."""
    total: Floats = (values.real**2 + values.imag**2).sum(axis)
    return total


@dataclass(frozen=True, slots=True)
class TrainingFit:
    """Several users' channels, fitted together to the same beams."""

    rotated: Samples
    """E(φ)·Q, [user, tap, instant]."""
    inverse_gram: Samples
    """The taps' error covariance at noise power 1, [user·tap, user·tap]."""
    taps: Samples
    """[user, tap, beam]."""
    residual: Samples
    """[instant, beam]."""

    @property
    def spare_samples(self) -> int:
        """The degrees of freedom left in each beam's residual."""
        return max(self.residual.shape[0] - self.inverse_gram.shape[0], 1)

    @property
    def noise_power(self) -> Floats:
        """What the fit leaves, per sample, [beam]: noise and all other users."""
        return energy(self.residual, 0) / np.float32(self.spare_samples)

    @property
    def tap_covariances(self) -> Samples:
        """Each user's own block of `inverse_gram`, [user, tap, tap]."""
        users, taps, _ = self.taps.shape
        blocks: Samples = np.einsum(
            "kakb->kab", self.inverse_gram.reshape(users, taps, users, taps)
        )
        return blocks


def fit_training(bases: Samples, cfos: ArrayLike, beams: Samples) -> TrainingFit:
    """Fit the users of `bases` at the given CFOs to `beams`, [instant, beam]."""
    users, taps, fft_size = bases.shape
    rotated = bases * cfo_rotation(cfos, fft_size)[:, None, :]
    model = rotated.reshape(users * taps, fft_size)
    precise = model.astype(np.complex128)
    gram = precise.conj() @ precise.T + _LOADING * np.eye(users * taps)
    inverse_gram = np.linalg.inv(gram).astype(np.complex64)
    fitted = inverse_gram @ (model.conj() @ beams)
    residual = beams - model.T @ fitted
    return TrainingFit(rotated, inverse_gram, fitted.reshape(users, taps, -1), residual)
