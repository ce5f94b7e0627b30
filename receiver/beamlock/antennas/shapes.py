"""An array's shape. `stated_shape` is the one place that knows them all."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from beamlock.antennas.angles.aperture import Aperture
from beamlock.antennas.steering import plane_waves, unit_vectors
from beamlock.config import Array
from beamlock.dtypes import Doubles, Samples

if TYPE_CHECKING:
    from beamlock.antennas.basis import Bases, Basis

# Random phases leave their best plane wave about this many antennas' share of the power.
_RANDOM_PEAK = 9.0
_TINY = 1e-9


class Direction(NamedTuple):
    """Where a user's power comes from. Unknown values are None."""

    doa_deg: float | None = None
    spread_deg: float | None = None
    array_fit: float | None = None
    elevation_deg: float | None = None
    side_uncertain: bool | None = None
    signature: bytes | None = None


class Shape:
    """Antennas at unknown places: packets, but no angles."""

    line_spacing_wavelengths: float | None = None
    """Known only for a uniform line, which is what the paper's methods assume."""
    aperture: Aperture | None = None
    """None where there are no angles."""
    widest_doa_deg = 360.0
    """A line and a panel cannot tell front from back, and so reach only 180°."""
    poor_fit = 0.5
    """An `array_fit` below this, for every user, shows phases that are all but random."""

    def __init__(self, positions: Doubles) -> None:
        self.positions = positions
        """[antenna, (x, y, z)], in wavelengths. A line stands in for places that are unknown."""

    @property
    def has_angles(self) -> bool:
        return self.aperture is not None

    def basis(self, bases: "Bases", frame: Samples) -> "Basis":
        """Beams in which the users of `frame[instant, antenna]` are sparse."""
        return bases.principal(frame)

    def directions(self, channels: Samples) -> list[Direction]:
        """One for each of `channels[user, dimension, antenna]`, in any orthonormal dimensions."""
        return [Direction()] * len(channels)

    def require_kernels(self) -> None:
        """Say that `directions` will be called."""

    def wave(self, doa_deg: float, elevation_deg: float = 0.0) -> Samples:
        """[antenna]: how a sender at that bearing arrives."""
        return plane_waves(unit_vectors(doa_deg, elevation_deg), self.positions)

    def bearing_of(self, azimuth_deg: float, elevation_deg: float) -> tuple[float, float | None]:
        """The `doa_deg` and `elevation_deg` by which this array knows a sender there."""
        doa_deg = azimuth_deg % 360
        return (doa_deg if doa_deg <= self.widest_doa_deg else 360 - doa_deg), elevation_deg


class Placed(Shape):
    """Antennas at any known places, such as on a circle."""

    def __init__(self, positions: Doubles, spacing_wavelengths: float | None = None) -> None:
        super().__init__(positions)
        aperture = Aperture(positions, spacing_wavelengths)
        self.aperture = aperture if aperture.rank else None
        if spacing_wavelengths is None:
            self.poor_fit = min(self.poor_fit, _RANDOM_PEAK / len(positions))

    def require_kernels(self) -> None:
        from beamlock.antennas.angles.strongest_wave import strongest_waves

        _require(strongest_waves, _kernels().one_path_signature)

    def directions(self, channels: Samples) -> list[Direction]:
        if (aperture := self.aperture) is None:
            return super().directions(channels)
        from beamlock.antennas.angles.strongest_wave import strongest_waves  # loads Numba

        table = strongest_waves(
            channels, aperture.coordinates, aperture.grid, aperture.grid_weights, aperture.grid_step
        )
        return [
            _direction_of(aperture, row[:-1], min(row.item(-1), 1.0), _signature(channel))
            for row, channel in zip(table, channels, strict=True)
        ]


@cache
def _kernels() -> ModuleType:
    """They load Numba, which the commands that only read a shape can do without."""
    return import_module("beamlock.antennas.angles.correlation")


def _require(*kernels: Callable[..., Any]) -> None:
    import_module("beamlock.simd.jit").require(*kernels)


def _signature(channel: Samples) -> bytes | None:
    gains: Samples | None = _kernels().one_path_signature(channel)
    return None if gains is None else gains.tobytes()


def _direction_of(aperture: Aperture, k: Doubles, share: float, gains: bytes | None) -> Direction:
    doa_deg, elevation_deg = aperture.bearing(k)
    if doa_deg is None:
        return Direction(array_fit=share, elevation_deg=elevation_deg, signature=gains)
    # Angles of deviation σ, on antennas of deviation s across the bearing, leave one wave the
    # share 1/√(1 + 2·(2π·σ·s)²). A flat spread's half-width is √3·σ.
    azimuth = math.radians(doa_deg)
    across = aperture.coordinates @ (aperture.axes @ (-math.sin(azimuth), math.cos(azimuth), 0))
    width = math.sqrt(across @ across / across.size) * math.cos(math.radians(elevation_deg or 0))
    radians = math.sqrt(1.5 * (1 - share**2)) / (math.tau * width * share + _TINY)
    return Direction(doa_deg, min(math.degrees(radians), 180.0), share, elevation_deg, None, gains)


class LinearArray(Placed):
    """A uniform linear array."""

    line_spacing_wavelengths: float
    widest_doa_deg = 180.0

    def __init__(self, positions: Doubles, spacing_wavelengths: float) -> None:
        super().__init__(positions, spacing_wavelengths)
        self.line_spacing_wavelengths = spacing_wavelengths

    def basis(self, bases: "Bases", frame: Samples) -> "Basis":
        return bases.fourier

    def wave(self, doa_deg: float, elevation_deg: float = 0.0) -> Samples:
        """A line's angle is from its axis, and so holds the elevation already."""
        return super().wave(doa_deg)

    def bearing_of(self, azimuth_deg: float, elevation_deg: float) -> tuple[float, float | None]:
        if elevation_deg:
            azimuth_deg = math.degrees(math.acos(unit_vectors(azimuth_deg, elevation_deg)[0]))
        return super().bearing_of(azimuth_deg, 0.0)[0], None

    def require_kernels(self) -> None:
        _require(_kernels().line_directions)

    def directions(self, channels: Samples) -> list[Direction]:
        if not self.has_angles:
            return super().directions(channels)
        table, gains = _kernels().line_directions(channels, self.line_spacing_wavelengths)
        return [
            Direction(doa, spread, fit, None, side > 0, gains[user].tobytes() if is_one else None)
            for user, (doa, spread, fit, side, is_one) in enumerate(table.tolist())
        ]


class RectangularArray(Placed):
    """A uniform rectangular array."""

    widest_doa_deg = 180.0

    def __init__(self, positions: Doubles, spacing_wavelengths: float, columns: int) -> None:
        super().__init__(positions, spacing_wavelengths)
        self._spacing = spacing_wavelengths
        self._rows, self._columns = len(positions) // columns, columns

    def basis(self, bases: "Bases", frame: Samples) -> "Basis":
        """Along the rows laid end to end, bin i of one FFT is already a plane wave: it turns by
        i/antennas from column to column, and by i/rows from row to row."""
        return bases.fourier

    def require_kernels(self) -> None:
        if self._rows == 1 or self._columns == 1:
            return super().require_kernels()
        return _require(_kernels().panel_directions)

    def directions(self, channels: Samples) -> list[Direction]:
        if self._rows == 1 or self._columns == 1:
            return super().directions(channels)
        table, gains = _kernels().panel_directions(channels, self._spacing, self._columns)
        return [
            Direction(doa, spread, fit, up, side > 0, gains[user].tobytes() if is_one else None)
            for user, (doa, spread, fit, side, is_one, up) in enumerate(table.tolist())
        ]


def _lattice(antennas: int, columns: int, spacing_wavelengths: float) -> Doubles:
    up, along = np.divmod(np.arange(antennas), columns)
    positions: Doubles = spacing_wavelengths * np.stack([-along, 0 * up, up], axis=1, dtype=float)
    return positions


@lru_cache(maxsize=8)  # a shape's grid is large, and several parts of a receiver use it
def stated_shape(array: Array) -> Shape:
    antennas, spacing = array.antennas, array.spacing_wavelengths
    match array.geometry:
        case "ula":
            return LinearArray(_lattice(antennas, antennas, spacing), spacing)
        case "ura":
            columns = array.columns or antennas
            return RectangularArray(_lattice(antennas, columns, spacing), spacing, columns)
        case "uca":
            around = unit_vectors(360 * np.arange(antennas) / antennas)
            return Placed((array.radius_wavelengths or 0.0) * around)
        case "custom":
            return Placed(np.array(array.positions_wavelengths, np.float64))
        case "unknown":
            return Shape(_lattice(antennas, antennas, spacing))


def positions_wavelengths(array: Array) -> Doubles | None:
    """[antenna, (x, y, z)]; None where the geometry is unknown."""
    shape = stated_shape(array)
    return shape.positions if isinstance(shape, Placed) else None


def choose_shape(array: Array) -> Shape:
    """The shape that the samples show: none, where a reference user calibrates only later."""
    stated = stated_shape(array)
    stated.require_kernels()
    return stated if array.reference_user is None else Shape(stated.positions)
