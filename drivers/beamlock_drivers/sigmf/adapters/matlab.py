"""MATLAB's files up to `-v7`; those of `-v7.3` are HDF5.

SciPy reads these too, but only a whole variable at a time.
"""

import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.adapters import arrays
from beamlock_drivers.sigmf.adapters.arrays import Plane, Variable
from beamlock_drivers.sigmf.adapters.contents import Contents, deflated, plain, read_bytes
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.source import InputError

_HEADER_BYTES, _TAG_BYTES = 128, 8
_MATRIX, _COMPRESSED = 14, 15
_COMPLEX_FLAG = 0x800
_MAX_FIELD_BYTES = 4096  # of a variable's name or its list of dimensions
# A class is what MATLAB shows. It stores whole numbers in the narrowest type that holds them.
_CLASSES = {6: "f4", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4"}
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_OPAQUE_CLASS = 17  # a string, a table and the like, which has no dimensions

_LEVEL_4_HEADER_BYTES = 20
_LEVEL_4_STORED = ("f8", "f4", "i4", "i2", "u2", "u1")


def is_level_5(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0") or (
        head[124:128] in (b"\0\1IM", b"\1\0MI") and head[:4].isalpha()
    )


def open_level_5(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    file, size = plain(str(path), path), path.stat().st_size
    order = ">" if read_bytes(file, _HEADER_BYTES - 2, 2) == b"MI" else "<"
    variables: list[Variable] = []
    position = _HEADER_BYTES
    for _ in range(arrays.MAX_VARIABLES):
        if position + _TAG_BYTES > size:
            return arrays.open_variable(path, variables, settings, channels)
        kind, length = struct.unpack(f"{order}II", read_bytes(file, position, _TAG_BYTES))
        if kind == _COMPRESSED:
            contents = deflated(str(path), path, position + _TAG_BYTES, wrapped=True)
        elif kind == _MATRIX:
            contents = plain(str(path), path, position)
        else:
            raise InputError(f"{path} is a damaged MATLAB file: save or copy it again")
        if length and (variable := _matrix(contents, order)):
            variables.append(variable)
        position += _TAG_BYTES + length
    raise InputError(f"{path} holds more than {arrays.MAX_VARIABLES:,} variables")


def _element(contents: Contents, order: str, position: int) -> tuple[int, int, int, int]:
    """The type of the element at `position`, where its data lies, its length, and its end."""
    tag = read_bytes(contents, position, _TAG_BYTES)
    if len(tag) < _TAG_BYTES:
        raise ValueError("it is cut short")
    kind, length = struct.unpack(f"{order}II", tag)
    if kind >> 16:  # up to four bytes share a word with their tag
        return kind & 0xFFFF, position + 4, kind >> 16, position + _TAG_BYTES
    start = position + _TAG_BYTES
    return kind, start, length, start + length + -length % _TAG_BYTES


def _matrix(contents: Contents, order: str) -> Variable | None:
    fields, position = [], _TAG_BYTES
    for _ in ("flags", "dimensions", "name"):
        _, start, length, position = _element(contents, order, position)
        fields.append(read_bytes(contents, start, min(length, _MAX_FIELD_BYTES)))
    (flags,) = struct.unpack_from(f"{order}I", fields[0])
    name = fields[2].decode(errors="replace")
    if flags & 0xFF == _OPAQUE_CLASS or not name:
        return None
    shape = tuple(np.frombuffer(fields[1], f"{order}u4").tolist())
    is_complex = bool(flags & _COMPLEX_FLAG)
    if flags & 0xFF not in _CLASSES or not (is_complex or shape[2:] == (2,)):
        return Variable(name, shape, None)
    component = np.dtype(_CLASSES[flags & 0xFF])
    shape = shape if is_complex else shape[:2]

    def plane(at: int) -> tuple[Plane, int]:
        kind, start, length, end = _element(contents, order, at)
        dtype = np.dtype(order + _STORED.get(kind, "V1"))
        if kind not in _STORED or length < math.prod(shape) * dtype.itemsize:
            raise ValueError(f"the variable {name!r:.60} is damaged")
        return Plane(start, dtype), end

    def values() -> arrays.Values:
        real, end = plane(position)
        return arrays.split(
            contents, (real, plane(end)[0] if is_complex else _after(real, shape)), component
        )

    return arrays.stored_variable(name, shape, component, values, column_major=True)


def _after(plane: Plane, shape: tuple[int, ...]) -> Plane:
    return Plane(plane.offset + math.prod(shape) * plane.dtype.itemsize, plane.dtype)


def _level_4_header(head: bytes) -> tuple[str, np.dtype[Any], tuple[int, int], bool] | None:
    """A variable's name, type and shape, and whether it is complex. The format has no magic."""
    for machine, order in enumerate("<>" if len(head) > _LEVEL_4_HEADER_BYTES else ""):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", head)
        precision, text_or_sparse = divmod(code - 1000 * machine, 10)
        name = head[_LEVEL_4_HEADER_BYTES:][:name_bytes]
        plausible = 0 <= precision < len(_LEVEL_4_STORED) and text_or_sparse <= 2 and imaginary <= 1
        if plausible and len(name) == name_bytes and re.fullmatch(rb"[A-Za-z]\w*\0", name):
            dtype = np.dtype(order + _LEVEL_4_STORED[precision])
            return name[:-1].decode(), dtype, (rows, columns), bool(imaginary)
    return None


def is_level_4(head: bytes) -> bool:
    return _level_4_header(head) is not None


def open_level_4(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    file = plain(str(path), path)
    variables: list[Variable] = []
    position = 0
    while header := _level_4_header(read_bytes(file, position, _MAX_FIELD_BYTES)):
        if len(variables) == arrays.MAX_VARIABLES:
            raise InputError(f"{path} holds more than {arrays.MAX_VARIABLES:,} variables")
        name, dtype, shape, is_complex = header
        real = Plane(position + _LEVEL_4_HEADER_BYTES + len(name) + 1, dtype)
        imaginary = _after(real, shape)
        variables.append(
            _level_4_variable(file, name, shape, (real, imaginary))
            if is_complex
            else Variable(name, shape, None)
        )
        position = (_after(imaginary, shape) if is_complex else imaginary).offset
    return arrays.open_variable(path, variables, settings, channels)


def _level_4_variable(
    file: Contents, name: str, shape: tuple[int, int], planes: tuple[Plane, Plane]
) -> Variable:
    component = np.dtype(np.float32)
    values = arrays.split(file, planes, component)
    return arrays.stored_variable(name, shape, component, lambda: values, column_major=True)
