"""Which array of a file holds the samples, and which of its axes are the antennas."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.adapters.contents import Contents
from beamlock_drivers.sigmf.metadata import MAX_CHANNELS, Global, Metadata
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.storage import StoredFile, allow_open_files
from beamlock_drivers.source import InputError

_log = logging.getLogger(__name__)

MAX_VARIABLES = 10_000
_NAMED_CHOICES = 12  # what fits into a message of two lines
_COMPONENTS = ("f4", "f8", "i1", "i2", "i4", "u1", "u2", "u4")  # those that SigMF has too


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    """In complex samples, as its author sees it."""
    open: Callable[[int], list[Recording]] | None
    """Takes the antennas' axis of `matrix`. None if it does not hold complex numbers."""

    @property
    def matrix(self) -> tuple[int, int] | None:
        """Its shape with two axes; a vector is a column."""
        shape = self.shape if len(self.shape) <= 2 else tuple(n for n in self.shape if n != 1)
        rows, columns, *_ = (*shape, 1, 1)
        return (rows, columns) if len(shape) <= 2 else None

    def __str__(self) -> str:
        return f"{self.name!r:.60} ({' × '.join(map(str, self.shape)) or 'a scalar'})".removeprefix(
            "'' "
        )


def open_variable(
    path: Path, variables: Sequence[Variable], settings: SigmfSettings, channels: int | None
) -> list[Recording]:
    variable = _choose_variable(path, variables, settings.variable, channels)
    if variable.open is None:
        raise InputError(
            f"{path}: the array {variable} does not hold I/Q samples: save complex numbers, or I "
            "and Q along a last axis of 2"
        )
    if variable.matrix is None:
        raise InputError(
            f"{path}: the array {variable} has too many axes: keep time and the antennas"
        )
    axes = _antenna_axes(variable.matrix, channels)
    if settings.antenna_axis is not None:
        axes = [settings.antenna_axis]
    if not axes or not 0 < variable.matrix[axes[0]] <= MAX_CHANNELS:
        wanted = f"array.antennas is {channels}" if channels else f"at most {MAX_CHANNELS} are read"
        raise InputError(f"{path}: the array {variable} has no such axis of antennas: {wanted}")
    if len(axes) > 1:
        raise InputError(
            f"{path}: the antennas of the array {variable} could be its rows or its columns: give "
            "--antenna-axis 0 for rows or 1 for columns (source.antenna_axis)"
        )
    if len(variables) > 1:
        _log.info("%s: reading %s", path, variable)
    return variable.open(axes[0])


def _antenna_axes(matrix: tuple[int, int], channels: int | None) -> list[int]:
    if channels is None and 1 in matrix:
        channels = 1
    lengths = range(1, MAX_CHANNELS + 1) if channels is None else (channels,)
    return [axis for axis, length in enumerate(matrix) if length in lengths]


def _choose_variable(
    path: Path, variables: Sequence[Variable], name: str | None, channels: int | None
) -> Variable:
    usable = [one for one in variables if one.open and one.matrix and math.prod(one.shape) > 1]
    if name is not None and any(one.name for one in variables):
        chosen = [one for one in variables if one.name.strip("/") == name.strip("/")]
        problem = f"has no array {name!r:.60}"
    else:
        fitting = [one for one in usable if one.matrix and _antenna_axes(one.matrix, channels)]
        # A vector of as many values as there are antennas is one instant, and no recording.
        usable = [one for one in fitting if math.prod(one.shape) != channels] or usable
        chosen = usable or list(variables)
        problem = "has several arrays that could be the samples"
    if len(chosen) == 1:
        return chosen[0]
    choices = usable or variables
    listed = ", ".join(map(str, choices[:_NAMED_CHOICES])) + ", …" * (len(choices) > _NAMED_CHOICES)
    if not usable:
        raise InputError(
            f"{path} has no complex array of one or two axes, only {listed or 'other things'}: "
            "save the samples as one, outside any struct or cell"
        )
    raise InputError(f"{path} {problem}: choose among {listed} with --variable (source.variable)")


def complex_layout(
    dtype: np.dtype[Any], shape: tuple[int, ...]
) -> tuple[np.dtype[Any] | None, tuple[int, ...]]:
    """The type of one I or Q value (None if there are none), and the shape in complex samples."""
    component = None
    if dtype.kind == "c":
        component = np.dtype(f"{dtype.str[0]}f{dtype.itemsize // 2}")
    elif dtype.names and len(dtype.names) == 2 and dtype[0] == dtype[1]:
        in_phase_first = (
            dtype.names[1].lower() not in ("r", "re", "real") and dtype.names[0].lower() != "q"
        )
        component = dtype[0] if in_phase_first and dtype.itemsize == 2 * dtype[0].itemsize else None
    elif len(shape) > 1 and shape[-1] == 2 and dtype.str[1:] in _COMPONENTS:
        component, shape = dtype, shape[:-1]
    return (
        component if component is not None and component.str[1:] in _COMPONENTS else None
    ), shape


def datatype(component: np.dtype[Any]) -> str:
    """SigMF's name for pairs of these."""
    return f"c{component.kind}{8 * component.itemsize}_{'be' if component.str[0] == '>' else 'le'}"


Values = Callable[[int, int], StoredFile]
"""Gives `count` interleaved complex samples, from the `first` on in the order stored."""


def interleaved(contents: Contents, offset: int, component: np.dtype[Any]) -> Values:
    size = 2 * component.itemsize
    return lambda first, count: contents(offset + first * size, count * size)


@dataclass(frozen=True, slots=True)
class Plane:
    """Where all the real, or all the imaginary parts lie."""

    offset: int
    dtype: np.dtype[Any]


def split(contents: Contents, planes: tuple[Plane, Plane], component: np.dtype[Any]) -> Values:
    return lambda first, count: _SplitFile(contents, planes, component, first, count)


class _SplitFile:
    def __init__(
        self,
        contents: Contents,
        planes: tuple[Plane, Plane],
        component: np.dtype[Any],
        first: int,
        count: int,
    ) -> None:
        self._component = component
        self._parts = [
            (
                contents(plane.offset + first * plane.dtype.itemsize, count * plane.dtype.itemsize),
                plane.dtype,
            )
            for plane in planes
        ]
        self.name = self._parts[0][0].name
        held = min(file.size // dtype.itemsize for file, dtype in self._parts)
        self.size = held * 2 * component.itemsize

    def lend(self, offset: int, length: int) -> NDArray[np.uint8]:
        first, count = (size // (2 * self._component.itemsize) for size in (offset, length))
        pairs = np.empty((count, 2), self._component)
        for column, (file, dtype) in enumerate(self._parts):
            with np.errstate(over="ignore", invalid="ignore"):  # the receiver copes with these
                pairs[:, column] = file.lend(first * dtype.itemsize, count * dtype.itemsize).view(
                    dtype
                )
        return pairs.reshape(-1).view(np.uint8)

    def close(self) -> None:
        for file, _ in self._parts:
            file.close()


def stored_variable(
    name: str,
    shape: tuple[int, ...],
    component: np.dtype[Any],
    values: Callable[[], Values],
    *,
    column_major: bool,
) -> Variable:
    """An array that lies in one piece. `values` is called only if it is chosen."""

    def open_(antenna_axis: int) -> list[Recording]:
        assert variable.matrix
        channels, instants = variable.matrix[antenna_axis], variable.matrix[1 - antenna_axis]
        # With a row for each antenna in memory, each row is a recording of its own.
        rows = channels if antenna_axis == int(column_major) else 1
        allow_open_files(2 * rows)
        stored, count = values(), instants * channels // rows
        description = Global(datatype(component), channels // rows)
        recordings = [
            Recording(stored(row * count, count), Metadata(description, last_mark=instants))
            for row in range(rows)
        ]
        if rows > 1 and not recordings[-1].stored_bytes and instants:
            raise InputError(
                f"{recordings[-1].name} is cut short, and lacks antennas: copy it again"
            )
        return recordings

    variable = Variable(name, shape, open_)
    return variable
