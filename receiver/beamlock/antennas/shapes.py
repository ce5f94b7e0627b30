"""An array's shape. `choose_shape` is the one place that knows them all."""

from typing import TYPE_CHECKING, NamedTuple

from beamlock.config import Array
from beamlock.dtypes import Samples

if TYPE_CHECKING:
    from beamlock.antennas.basis import Bases, Basis


class Direction(NamedTuple):
    """Where a user's power comes from. Unknown values are None."""

    doa_deg: float | None = None
    spread_deg: float | None = None
    array_fit: float | None = None
    elevation_deg: float | None = None


class Shape:
    """Antennas at unknown places: packets, but no angles."""

    line_spacing_wavelengths: float | None = None
    """Known only for a uniform line, which is what the paper's methods assume."""
    has_angles = False

    def basis(self, bases: "Bases", frame: Samples) -> "Basis":
        """Beams in which the users of `frame[instant, antenna]` are sparse."""
        return bases.principal(frame)

    def directions(self, channels: Samples) -> list[Direction]:
        """One for each of `channels[user, dimension, antenna]`, in any orthonormal dimensions."""
        return [Direction()] * len(channels)


class Line(Shape):
    line_spacing_wavelengths: float

    def __init__(self, array: Array) -> None:
        self.line_spacing_wavelengths = array.spacing_wavelengths
        self.has_angles = array.antennas > 1

    def basis(self, bases: "Bases", frame: Samples) -> "Basis":
        return bases.fourier

    def directions(self, channels: Samples) -> list[Direction]:
        if not self.has_angles:
            return super().directions(channels)
        from beamlock.antennas.directions import describe  # loads Numba

        rows = describe(channels, self.line_spacing_wavelengths).tolist()
        return [Direction(*row) for row in rows]


def choose_shape(array: Array) -> Shape:
    return Line(array) if array.geometry == "ula" else Shape()
