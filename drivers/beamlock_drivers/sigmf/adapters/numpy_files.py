"""NumPy's `.npy` and `.npz`. Nothing is unpickled."""

import io
import math
import struct
import tokenize
import zipfile
from pathlib import Path

from numpy.lib import format as npy

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.adapters import arrays
from beamlock_drivers.sigmf.adapters.contents import Contents, deflated, plain, read_bytes
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.source import InputError

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 10_012  # NumPy's own limit, and what comes before the header
_ZIP_ENTRY = struct.Struct("<26xHH")  # ends in the lengths of the name and of the extra field


def open_npy(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    variable = _variable("", plain(str(path), path), path.stat().st_size)
    return arrays.open_variable(path, [variable], settings, channels)


def open_npz(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if len(members) > arrays.MAX_VARIABLES:
        raise InputError(f"{path} holds more than {arrays.MAX_VARIABLES:,} arrays")
    variables = [
        _variable(member.filename.removesuffix(".npy"), _contents(path, member), member.file_size)
        for member in members
        if not member.filename.startswith("__MACOSX/")
    ]
    return arrays.open_variable(path, variables, settings, channels)


def _contents(path: Path, member: zipfile.ZipInfo) -> Contents:
    entry = read_bytes(plain(str(path), path), member.header_offset, _ZIP_ENTRY.size)
    start = member.header_offset + _ZIP_ENTRY.size + sum(_ZIP_ENTRY.unpack(entry))
    if member.compress_type == zipfile.ZIP_STORED:
        return plain(str(path), path, start)
    if member.compress_type == zipfile.ZIP_DEFLATED:
        return deflated(str(path), path, start, wrapped=False)
    raise InputError(f"{path} is compressed in a way that NumPy does not write: unpack it")


def _variable(name: str, contents: Contents, size: int) -> arrays.Variable:
    head = io.BytesIO(read_bytes(contents, 0, min(size, _MAX_HEADER_BYTES)))
    is_first_version = npy.read_magic(head) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    try:
        stored_shape, column_major, dtype = read_header(head)
    except (tokenize.TokenError, SyntaxError, TypeError):
        raise ValueError("its NumPy header is damaged") from None
    component, shape = arrays.complex_layout(dtype, stored_shape)
    if component is None or min(shape, default=0) < 0:
        return arrays.Variable(name, stored_shape, None)
    values = arrays.interleaved(contents, head.tell(), component)
    if column_major and shape != stored_shape:  # the axis of I and Q is then the slowest
        second = head.tell() + math.prod(shape) * dtype.itemsize
        planes = arrays.Plane(head.tell(), dtype), arrays.Plane(second, dtype)
        values = arrays.split(contents, planes, component)
    return arrays.stored_variable(name, shape, component, lambda: values, column_major=column_major)
