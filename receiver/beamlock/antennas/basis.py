"""The linear maps from antennas to beams that the joint receiver works in."""

from typing import NamedTuple

import numpy as np

from beamlock.antennas.beamspace import SpatialFft
from beamlock.dtypes import Floats, Samples

# Beyond this an eigendecomposition costs more than the rest of the frame.
_MOST_EIGENBEAMS = 256
_INSTANTS_PER_ANTENNA = 16
# Up to here a matrix product is quicker than NumPy's FFT.
_MOST_DENSE_BEAMS = 32


class Basis(NamedTuple):
    """beams = antennas @ `forward`, and antennas = beams @ `back`."""

    forward: Samples
    back: Samples
    is_fft: bool = False

    def apply(self, samples: Samples, scale: float) -> Samples:
        """[..., antenna] to [..., beam], times `scale`, for a shape that no FFT is planned for."""
        if self.is_fft and len(self.forward) > _MOST_DENSE_BEAMS:
            return np.fft.fft(samples * np.float32(scale), norm="ortho").astype("F", copy=False)
        beams: Samples = samples @ (self.forward * np.float32(scale))
        return beams


class Bases:
    """Makes and applies the bases of one array."""

    def __init__(self, antennas: int) -> None:
        self._antennas = antennas
        self._ffts: dict[tuple[int, bool], SpatialFft] = {}
        forward = np.fft.fft(np.eye(antennas), norm="ortho").astype(np.complex64)
        self.fourier = Basis(forward, forward.conj(), is_fft=True)

    def to_beams(self, basis: Basis, block: Samples) -> Samples:
        return self._fft(block, inverse=False) if basis.is_fft else block @ basis.forward

    def to_antennas(self, basis: Basis, beams: Samples) -> Samples:
        return self._fft(beams, inverse=True) if basis.is_fft else beams @ basis.back

    def _fft(self, values: Samples, *, inverse: bool) -> Samples:
        """The unitary transform of [..., row, antenna], good until the next of its shape."""
        rows = values.reshape(-1, self._antennas)
        key = len(rows), inverse
        if key not in self._ffts:
            self._ffts[key] = SpatialFft(key[0], self._antennas, self._antennas, inverse=inverse)
        return self._ffts[key](rows, self._antennas**-0.5).reshape(values.shape)

    def principal(self, frame: Samples) -> Basis:
        """The frame's own eigenvectors, which gather the users whatever the array's shape."""
        if not 1 < self._antennas <= min(_MOST_EIGENBEAMS, len(frame) // 4):
            return self.fourier
        some = frame[: max(512, _INSTANTS_PER_ANTENNA * self._antennas)]
        covariance = (some.conj().T @ some).astype(np.complex128)
        if not np.isfinite(covariance).all():
            return self.fourier
        forward = np.ascontiguousarray(np.linalg.eigh(covariance)[1][:, ::-1], np.complex64)
        return Basis(forward, np.ascontiguousarray(forward.conj().T))


def whitened(basis: Basis, residual: Samples, noise_power: Floats) -> Basis | None:
    """`basis` with the interference in `residual[instant, beam]` turned down; None if it has none.

    A stranger, a tone or one noisy antenna correlates the beams, which a noise power for each
    beam cannot express.
    """
    instants, beams = residual.shape
    unit = residual / np.sqrt(noise_power)
    unit /= max(float(np.linalg.norm(unit)) / unit.size**0.5, 1e-30)
    gram = unit.conj().T @ unit if beams <= instants else unit @ unit.conj().T
    # White noise gives 1 + beams/instants here, and eigenvalues up to the Marchenko-Pastur edge.
    if np.vdot(gram, gram).real / (instants**2 * beams) < 1.3 * (1 + 1.5 * beams / instants):
        return None
    _, singular, directions = np.linalg.svd(unit, full_matrices=False)
    powers = singular**2 / max(instants, beams)
    floor = max(float(np.median(powers)), 1e-7)
    loud = powers > 1.5 * floor * (1 + (min(instants, beams) / max(instants, beams)) ** 0.5) ** 2
    if not loud.any():
        return None
    directions = directions[loud]
    ratios = np.sqrt(powers[loud] / floor * max(1.0, beams / instants))
    scale = np.sqrt(noise_power / np.median(noise_power))

    def scaled(gains: Floats) -> Samples:
        matrix: Samples = np.eye(beams) + directions.conj().T * (gains - 1) @ directions
        return matrix

    forward = basis.forward / scale @ scaled(1 / ratios)
    back = scaled(ratios) * scale @ basis.back
    return Basis(forward.astype(np.complex64), back.astype(np.complex64))
