"""How a plane wave reaches the antennas."""

import numpy as np
from numpy.typing import ArrayLike

from beamlock.dtypes import Doubles, Samples


def steering_vectors(doa_deg: ArrayLike, antennas: int, spacing_wavelengths: float) -> Samples:
    """On a line: exp(−j·2π·spacing·m·cos θ), as [..., antenna]. 0° lies off antenna 0's end."""
    cycles_per_antenna = spacing_wavelengths * np.cos(np.radians(doa_deg))
    cycles = np.multiply.outer(cycles_per_antenna, np.arange(antennas))
    vectors: Samples = np.exp(-2j * np.pi * cycles).astype(np.complex64)
    return vectors


def unit_vectors(azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Doubles:
    """u = (cos φ·cos ψ, sin φ·cos ψ, sin ψ), as [..., 3]. It points at the sender."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack([np.cos(azimuth) * level, np.sin(azimuth) * level, np.sin(elevation)], axis=-1)


def plane_waves(directions: Doubles, positions: Doubles) -> Samples:
    """exp(+j·2π·p·u), from `directions[..., axis]` and `positions[antenna, axis]`."""
    waves: Samples = np.exp(2j * np.pi * (directions @ positions.T)).astype(np.complex64)
    return waves
