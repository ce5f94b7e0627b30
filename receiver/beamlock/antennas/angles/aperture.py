"""Antennas in the axes that they span: a point, a line, a plane or a solid.

An array sees only the part k of a wave's unit vector that lies along those axes. So k fills a
segment for a line and a disc for a plane, and lies on the sphere for a solid.
"""

import math
from functools import cached_property

import numpy as np

from beamlock.antennas.steering import plane_waves
from beamlock.dtypes import Doubles, Samples

# An axis along which the antennas lie closer than this (rms) tells nothing.
_LEAST_EXTENT_WAVELENGTHS = 0.005
# The grid's step times the rms extent. Half a step costs a wave 3.5% of its power on each axis.
_GRID_STEP = 0.06
# Coarser than this, a small array's grid would not follow the disc's rim.
_LARGEST_STEP = 0.2
# Directions times antennas, 32 MiB. A wider array gets a coarser grid, and may miss its main lobe.
_MOST_GRID_VALUES = 1 << 22
# A level array sees cos ψ. At 8° a phase error moves ψ seven times as much as it moves φ.
_LEAST_ELEVATION_DEG = 8.0
# A line or a normal within 30° of the vertical counts as upright.
_UPRIGHT = math.cos(math.radians(30))


class Aperture:
    """`coordinates[antenna, axis]` are in wavelengths from the centre, along `axes[axis, xyz]`.

    Antennas on a lattice of `spacing_wavelengths` cannot tell k from k ± 1/spacing.
    """

    def __init__(self, positions: Doubles, spacing_wavelengths: float | None = None) -> None:
        centred = positions - positions.mean(axis=0)
        variances, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
        if spacing_wavelengths:  # a square panel's eigenvectors need not follow its rows
            variances, vectors = centred.var(axis=0), np.eye(3)
        spanned = variances > _LEAST_EXTENT_WAVELENGTHS**2
        self.axes: Doubles = vectors.T[spanned]
        self.coordinates: Doubles = np.ascontiguousarray(centred @ self.axes.T)
        self.rank = len(self.axes)
        self.spacing_wavelengths = spacing_wavelengths
        self._front = _front(self.axes)

    @cached_property
    def grid_step(self) -> float:
        step = min(_GRID_STEP / self.coordinates.std(axis=0).max(), _LARGEST_STEP)
        affordable = _MOST_GRID_VALUES / len(self.coordinates)
        least = {1: 2 / affordable, 2: (math.pi / affordable) ** 0.5}
        return float(max(step, least.get(self.rank, (4 * math.pi / affordable) ** 0.5)))

    @cached_property
    def grid(self) -> Doubles:
        """[direction, axis]: values of k, so close that one lies on the top of every lobe."""
        if self.rank == 0:
            return np.zeros((1, 0))
        if self.rank == 3:
            return _fibonacci_sphere(math.ceil(4 * math.pi / self.grid_step**2))
        ticks = np.linspace(-1, 1, 2 * math.ceil(1 / self.grid_step) + 1)
        points = np.stack(np.meshgrid(*[ticks] * self.rank), axis=-1).reshape(-1, self.rank)
        grid: Doubles = points[np.linalg.norm(points, axis=1) <= 1 + self.grid_step / 2]
        return grid

    @cached_property
    def grid_weights(self) -> Samples:
        """[antenna, direction]: what forms a beam at each point of `grid`."""
        return np.ascontiguousarray(plane_waves(-self.grid, self.coordinates).T)

    @property
    def is_level(self) -> bool:
        """Whether it is a plane that lies flat, as a circle does."""
        return self.rank == 2 and bool(self._front[2] > _UPRIGHT)

    @property
    def tells_elevation(self) -> bool:
        return self.rank > 1 or (self.rank == 1 and bool(abs(self.axes[0, 2]) > _UPRIGHT))

    def folded(self, k: Doubles) -> Doubles:
        """Of the values that a lattice cannot tell from `k`, the nearest to broadside."""
        spacing = self.spacing_wavelengths
        return k - np.rint(k * spacing) / spacing if spacing else k

    def bearing(self, k: Doubles) -> tuple[float | None, float | None]:
        """Azimuth and elevation in degrees, or None for what this array cannot tell."""
        if self.rank == 0:
            return None, None
        k = self.folded(k)
        length = math.hypot(*k)
        unseen = math.sqrt(max(1 - length**2, 0.0))
        x, y, z = (k @ self.axes / max(length, 1.0) + unseen * self._front).tolist()
        azimuth_deg = math.degrees(math.atan2(y + 0.0, x)) % 360 % 360
        elevation_deg = math.degrees(math.atan2(z, math.hypot(x, y)))
        if self.rank == 1:
            return (None, elevation_deg) if self.tells_elevation else (azimuth_deg, None)
        if self.is_level and elevation_deg < _LEAST_ELEVATION_DEG:
            return azimuth_deg, None
        return azimuth_deg, elevation_deg


def _front(axes: Doubles) -> Doubles:
    """The side on which a line or a plane takes senders to be: above, else +y, else +x."""
    if len(axes) in (0, 3):
        return np.zeros(3)
    normal = np.cross(axes[0], axes[1] if len(axes) == 2 else (0.0, 0.0, 1.0))
    normal = normal.round(12) if normal.round(12).any() else np.array([0.0, 1.0, 0.0])
    normal /= np.linalg.norm(normal)
    deciding = normal[2] if abs(normal[2]) > _UPRIGHT else normal[1] or normal[0]
    front: Doubles = normal * np.sign(deciding)
    return front


def _fibonacci_sphere(count: int) -> Doubles:
    """Unit vectors that cover the sphere evenly: equal steps in z, and golden angles around it."""
    z = 1 - (2 * np.arange(count) + 1) / count
    around = np.pi * (3 - math.sqrt(5)) * np.arange(count)
    level = np.sqrt(1 - z**2)
    return np.stack([level * np.cos(around), level * np.sin(around), z], axis=1)
