"""The response of a uniform linear array to a plane wave."""

import numpy as np
from numpy.typing import ArrayLike

from beamlock.dtypes import Samples


def steering_vectors(doa_deg: ArrayLike, antennas: int, spacing_wavelengths: float) -> Samples:
    """exp(−j·2π·spacing·m·cos θ), as [..., antenna]. 0° lies off antenna 0's end."""
    cycles_per_antenna = spacing_wavelengths * np.cos(np.radians(doa_deg))
    cycles = np.multiply.outer(cycles_per_antenna, np.arange(antennas))
    vectors: Samples = np.exp(-2j * np.pi * cycles).astype(np.complex64)
    return vectors
