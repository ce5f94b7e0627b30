"""What GNU Radio's File Meta Sink writes: segments, each with a header, inline or in `.hdr`.

A header is two serialized PMT dictionaries, the sink's own and one of extras. An overflow shows
as a segment whose `rx_time` is late.
"""

import re
import struct
from pathlib import Path
from typing import Any

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.mapped import MappedFile
from beamlock_drivers.sigmf.metadata import MAX_CHANNELS, Capture, Global, Metadata, check_captures
from beamlock_drivers.sigmf.recording import Recording
from beamlock_drivers.sigmf.timeline import time_from_seconds
from beamlock_drivers.source import InputError

_HEADER_BYTES = 149
_MAX_EXTRAS_BYTES = 4096  # searched for the frequency
# A dictionary's entry is: 07 or 09, 07 for a pair, 02 and the key as a symbol, a typed value.
_ENTRY = rb"[\x07\x09]\x07\x02\x00."
_START = re.compile(_ENTRY + rb"(strt|bytes|cplx|type|size|rx_time|rx_rate|version)", re.DOTALL)
_FIELDS = {
    b"strt": ">Q",
    b"bytes": ">Q",
    b"type": ">i",
    b"size": ">i",
    b"rx_rate": ">d",
    b"rx_time": ">4xxQxd",  # a tuple of whole seconds and their fraction
}
_TRUE, _DOUBLE = b"\x00", b"\x04"
_COMPONENTS = {0: "i8", 1: "i16", 2: "i32", 5: "f32", 6: "f64"}


def is_header(head: bytes) -> bool:
    return _START.match(head) is not None


def has_detached_header(path: Path) -> bool:
    beside = Path(f"{path}.hdr")
    if not beside.is_file():
        return False
    with beside.open("rb") as file:
        return is_header(file.read(_HEADER_BYTES))


def open_gnuradio(path: Path, settings: SigmfSettings, channels: int | None) -> list[Recording]:
    if path.suffix == ".hdr" and path.with_suffix("").is_file():
        path = path.with_suffix("")
    data = MappedFile(str(path), path)
    detached = has_detached_header(path)
    headers = MappedFile(f"{path}.hdr", Path(f"{path}.hdr")) if detached else data
    captures: list[Capture] = []
    first: dict[bytes, Any] = {}
    position = instants = 0
    while position + _HEADER_BYTES <= headers.size:
        check_captures(headers.name, len(captures))
        length = min(_HEADER_BYTES + _MAX_EXTRAS_BYTES, headers.size - position)
        header = _parse(headers.name, headers.lend(position, length).tobytes())
        if not instants:  # tags on the first sample replace what the sink was told
            first = header
        if any(header[key] != first[key] for key in (b"type", b"size", b"rx_rate")):
            raise InputError(f"{path} changes its rate or type on the way: split it there")
        captures.append(
            Capture(
                instants,
                header_bytes=0 if detached else header[b"strt"],
                frequency=header.get(b"rx_freq"),
                datetime=header[b"rx_time"],
            )
        )
        instants += header[b"bytes"] // header[b"size"]
        position += header[b"strt"] + (0 if detached else header[b"bytes"])
        following = (
            headers.lend(position, _HEADER_BYTES).tobytes()
            if position + _HEADER_BYTES <= headers.size
            else b""
        )
        if not header[b"bytes"] and not is_header(following):
            position = headers.size  # the sink was killed before it could enter the length
    if not first:
        raise InputError(f"{headers.name} ends inside its GNU Radio header: copy it again")
    description = _describe(path, first)
    description.trailing_bytes = 0 if detached else max(0, data.size - position)
    return [Recording(data, Metadata(description, captures, last_mark=instants))]


def _parse(name: str, raw: bytes) -> dict[bytes, Any]:
    def value(key: bytes, within: bytes) -> bytes:
        """What follows the key: the value's type, and then the value."""
        return within.partition(b"\x07\x02\x00" + bytes([len(key)]) + key)[2]

    own = raw[:_HEADER_BYTES]
    try:
        fields = {
            key: struct.unpack_from(form, value(key, own), 1) for key, form in _FIELDS.items()
        }
        header: dict[bytes, Any] = {key: values[0] for key, values in fields.items()}
        header[b"rx_time"] = time_from_seconds(*fields[b"rx_time"])
        frequency = value(b"rx_freq", raw[: header[b"strt"]])
        if frequency.startswith(_DOUBLE):
            (header[b"rx_freq"],) = struct.unpack_from(">d", frequency, 1)
    except (struct.error, ValueError, OverflowError):
        header = {}
    if not header or header[b"strt"] < _HEADER_BYTES or header[b"size"] < 1:
        raise InputError(f"{name} has a damaged GNU Radio header: copy it again")
    header[b"cplx"] = value(b"cplx", own).startswith(_TRUE)
    return header


def _describe(path: Path, header: dict[bytes, Any]) -> Global:
    component = _COMPONENTS.get(header[b"type"])
    if component is None or not header[b"cplx"]:
        raise InputError(
            f"{path} is a GNU Radio file of real or 64-bit integer values: record I/Q samples"
        )
    channels, rest = divmod(header[b"size"], int(component[1:]) // 4)
    if rest or channels > MAX_CHANNELS:
        raise InputError(f"{path} has items of {header[b'size']} bytes, which are no instants")
    # 1 is the sink's default, and says nothing.
    rate_hz = header[b"rx_rate"] if 1 < header[b"rx_rate"] < 1e15 else None
    return Global(f"c{component}", channels, rate_hz)
