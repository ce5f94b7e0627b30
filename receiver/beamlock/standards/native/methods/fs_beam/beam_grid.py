"""The angles of a spatial FFT's beams, and windows of them."""

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Doubles, Floats

Mask = NDArray[np.bool_]


class BeamGrid:
    """Beam i of an FFT of `size` points over the antennas looks at cos θ = −i/(spacing·size).

    Below half-wave spacing some beams have no angle: they count as the nearer end of the array,
    and are the centre of no window. Above it, each beam takes its angle nearest to broadside.
    """

    def __init__(self, size: int, spacing_wavelengths: float, spread_deg: float) -> None:
        self.size = size
        cosines = -np.fft.fftfreq(size) / spacing_wavelengths
        self.angles_deg: Doubles = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
        self.visible = np.abs(cosines) <= 1
        self._order = np.argsort(-cosines)
        ascending = self.angles_deg[self._order]
        self._low = np.searchsorted(ascending, self.angles_deg - spread_deg, "left")
        self._high = np.searchsorted(ascending, self.angles_deg + spread_deg, "right")

    def window_sums(self, values: Floats) -> Doubles:
        """For each beam, the sum of [..., beam] over the beams within the spread of it."""
        running = np.zeros((*values.shape[:-1], self.size + 1))
        np.cumsum(values[..., self._order], axis=-1, dtype=np.float64, out=running[..., 1:])
        return running[..., self._high] - running[..., self._low]

    def window(self, centre: int) -> Mask:
        """Which beams lie within the spread of the beam `centre`."""
        inside = np.zeros(self.size, np.bool_)
        inside[self._order[self._low[centre] : self._high[centre]]] = True
        return inside
