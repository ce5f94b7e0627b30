"""LMMSE over users and carriers together, by conjugate gradients on the beams that matter."""

import numpy as np

from beamlock.dtypes import Floats, Indices, Samples
from beamlock.standards.native.methods.reference.sync import ReferenceFit, power, rotations

# Beams that hold less than this share of every user's power cost time, and add about nothing.
_BEAM_SHARE = 2e-3
# A user this far below the noise in a beam is taken for noise there.
_LEAST_PAIR_SNR = 0.1
# Interference that may be left, over the noise.
_TOLERANCE = 0.15
# Only users in one direction take more than ten.
_MOST_ITERATIONS = 60
# Removing the bias of a carrier that holds next to nothing would only blow up its noise.
_LEAST_GAIN = 0.02


class _SparseChannels:
    """Σₖ E(φₖ)·Fᴴ·diag(Hₖ), at one FFT for each (user, beam) marked in `linked`."""

    def __init__(self, responses: Samples, turns: Samples, linked: np.ndarray) -> None:
        self._beams = linked.shape[1]
        self._users = [
            (np.flatnonzero(own), response[own, None], turn)
            for own, response, turn in zip(linked, responses, turns, strict=True)
        ]

    def signal(self, spectra: Samples) -> Samples:
        """From [user, block, bin] to [beam, block, instant]."""
        beams = np.zeros((self._beams, *spectra.shape[1:]), np.complex64)
        for (own, response, turn), spectrum in zip(self._users, spectra, strict=True):
            beams[own] += np.fft.ifft(response * spectrum, norm="ortho") * turn
        return beams

    def match(self, beams: Samples) -> Samples:
        """The adjoint of `signal`."""
        return np.array(
            [
                (np.fft.fft(beams[own] * turn.conj(), norm="ortho") * response.conj()).sum(axis=0)
                for own, response, turn in self._users
            ]
        )


def detect(blocks: Samples, fit: ReferenceFit, bins: Indices) -> tuple[Samples, Floats]:
    """From beams, [block, instant, beam], to unbiased symbols, [user, block, active carrier].

    Their noise variances, [user, active carrier], come second.
    """
    size, users = blocks.shape[1], len(fit.users)
    snr = power(fit.responses).mean(axis=2) / fit.noise_power
    useful = snr >= _BEAM_SHARE * snr.sum(axis=1, keepdims=True)
    beams = np.flatnonzero(useful.any(axis=0))
    linked = (useful | (snr > _LEAST_PAIR_SNR))[:, beams]
    gains = fit.noise_power[beams] ** np.float32(-0.5)
    responses = np.zeros((users, beams.size, size), np.complex64)
    responses[..., bins] = fit.responses[:, beams] * (linked * gains)[..., None]
    received = blocks.transpose(2, 0, 1)[beams] * gains[:, None, None]

    by_bin = np.ascontiguousarray(responses.transpose(2, 0, 1))
    gram = by_bin.conj() @ by_bin.transpose(0, 2, 1) + np.eye(users, dtype=np.float32)
    errors = np.einsum("skk->ks", np.linalg.inv(gram)).real
    diagonal = np.einsum("skk->ks", gram).real[:, None]
    interference = (power(gram).sum(axis=2).T / diagonal[:, 0] - diagonal[:, 0]).mean(axis=1)

    turns = rotations(fit.cfos, size)
    residual = _SparseChannels(responses, turns, linked).match(received)
    solution = residual / diagonal
    if interference.max() > _TOLERANCE:
        # A beam that one user has to itself is diagonal, and needs no FFT.
        shared = linked.sum(axis=0) > 1
        operator = _SparseChannels(responses[:, shared], turns, linked[:, shared])
        lone = 1 + power(responses[:, ~shared]).sum(axis=1, keepdims=True)
        tolerance = _TOLERANCE * bins.size / (errors * diagonal[:, 0]).mean(axis=1).max()
        direction, solution = solution, np.zeros_like(solution)
        left = _dots(residual, direction)
        for _ in range(_MOST_ITERATIONS):
            image = lone * direction + operator.match(operator.signal(direction))
            length = left / _dots(direction, image)
            solution += length * direction
            residual -= length * image
            step = residual / diagonal
            before, left = left, _dots(residual, step)
            if left.mean() < tolerance:
                solution += step
                break
            direction = step + left / before * direction

    kept = np.maximum(1 - errors[:, bins], np.float32(_LEAST_GAIN))
    return solution[..., bins] / kept[:, None], errors[:, bins] / kept


def _dots(first: Samples, second: Samples) -> Floats:
    """One real inner product for each block, [block, 1]."""
    dots: Floats = np.vecdot(first, second).real.sum(axis=0)[:, None] + np.float32(1e-30)
    return dots
