"""The paper's detection: least-squares channels, then zero-forcing over a set of beams.

For one user that is maximum-ratio combining. For several, different CFOs couple the carriers:
the paper inverts the resulting QN × κN matrix, and here conjugate gradients apply it by FFTs.
"""

import numpy as np
from scipy import fft

from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.standards.native.methods.fs_beam.training_fit import TrainingFit, cfo_rotation

_MOST_STEPS = 60
_TOLERANCE = 1e-3
_LOADING = 1e-6
# Below this gain a channel estimate is mostly noise, and undoing the bias would only add more.
_LEAST_GAIN = 0.4


class GroupChannel:
    """From symbols [user, carrier, block] to beams [instant, beam, block], and back."""

    def __init__(self, responses: Samples, cfos: Doubles, bins: Indices, fft_size: int) -> None:
        """`responses` is [user, carrier, beam]."""
        self._responses = responses
        self._matched = responses.conj()[:, :, None, :]
        self._bins = bins
        self._rotations = cfo_rotation(cfos, fft_size)[:, :, None, None]

    def apply(self, symbols: Samples) -> Samples:
        fft_size = self._rotations.shape[1]
        shape = (fft_size, self._responses.shape[2], symbols.shape[2])
        beams = np.zeros(shape, np.complex64)
        spectrum = np.zeros(shape, np.complex64)
        for response, sent, rotation in zip(self._responses, symbols, self._rotations, strict=True):
            spectrum[self._bins] = response[:, :, None] * sent[:, None, :]
            beams += rotation * fft.ifft(spectrum, axis=0, norm="ortho")
        return beams

    def adjoint(self, beams: Samples) -> Samples:
        combined = [
            matched @ fft.fft(beams * rotation.conj(), axis=0, norm="ortho")[self._bins]
            for matched, rotation in zip(self._matched, self._rotations, strict=True)
        ]
        return np.stack(combined)[:, :, 0]


def zero_force(channel: GroupChannel, beams: Samples, inverse_grams: Samples) -> Samples:
    """The symbols that explain `beams` best.

    `inverse_grams`, [carrier, user, user], solves each carrier as if all CFOs were the same.
    That is exact for one user, and the preconditioner for more.
    """

    def per_carrier(values: Samples) -> Samples:
        return (inverse_grams @ values.swapaxes(0, 1)).swapaxes(0, 1)

    residual = channel.adjoint(beams)
    direction = per_carrier(residual)
    if len(residual) == 1:
        return direction
    symbols = np.zeros_like(residual)
    left = np.vdot(residual, direction).real
    enough = _TOLERANCE**2 * left
    for _ in range(_MOST_STEPS):
        if left <= enough:
            break
        applied = channel.adjoint(channel.apply(direction))
        length = left / np.vdot(direction, applied).real
        symbols += length * direction
        residual -= length * applied
        guess = per_carrier(residual)
        previous, left = left, np.vdot(residual, guess).real
        direction = guess + left / previous * direction
    return symbols


def detect(
    fit: TrainingFit, cfos: Doubles, beams: Samples, delays: Samples, bins: Indices
) -> tuple[Samples, Floats]:
    """Unbiased symbols [user, block, carrier] and their noise variance [user, carrier].

    `beams` holds the data blocks, [block, instant, beam], on the beams that `fit` was made on.
    `delays` is the delay basis behind the fit, and `bins` the active carriers' FFT bins.
    """
    responses = delays @ fit.taps
    by_carrier = responses.swapaxes(0, 1)
    grams = (by_carrier.conj() @ by_carrier.swapaxes(1, 2)).astype(np.complex128)
    loading = _LOADING * np.einsum("ckk->k", grams).real / len(grams) + np.finfo(np.float32).tiny
    inverse_grams = np.linalg.inv(grams + np.diag(loading)).astype(np.complex64)
    channel = GroupChannel(responses, cfos, bins, beams.shape[1])
    symbols = zero_force(channel, np.ascontiguousarray(beams.transpose(1, 2, 0)), inverse_grams)

    # The residual holds all that the combiner must face: noise, which overlapping beams colour,
    # and the users outside the group.
    covariance = fit.residual.T @ fit.residual.conj() / np.float32(fit.spare_samples)
    combiners = (inverse_grams @ by_carrier.conj()).swapaxes(0, 1)
    passed = ((combiners @ covariance) * combiners.conj()).real.sum(2)
    # The same noise is in the channel estimates: it adds errors, and shrinks the symbols.
    leverage = ((delays @ fit.tap_covariances) * delays.conj()).real.sum(2)
    shrinkage = leverage * np.einsum("ckk->kc", inverse_grams).real * np.trace(covariance).real
    gains = np.maximum(1 - shrinkage, _LEAST_GAIN)
    variance = np.maximum(passed * (1 + leverage.sum(0)) / gains**2, _TOLERANCE**2)
    return (symbols / gains[:, :, None]).swapaxes(1, 2), variance
