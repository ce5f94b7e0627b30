"""The linear maps from antennas to beams that the joint receiver works in."""

from typing import NamedTuple

import numpy as np

from beamlock.antennas.beamspace import SpatialFft
from beamlock.dtypes import Samples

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
