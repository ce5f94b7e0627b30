"""The parts of SigMF's JSON that say where the samples are."""

import json
import re
from typing import Annotated, TypeVar

import msgspec

from beamlock_drivers.sigmf.storage import StoredFile
from beamlock_drivers.source import MAX_SAMPLE_INDEX, InputError
from beamlock_drivers.text import decode_text

MAX_METADATA_BYTES = 1 << 30
MAX_REPAIRED_BYTES = 64 << 20
"""Metadata that is not clean UTF-8 JSON has to be read whole, so its limit is lower."""
MAX_CHANNELS = 1024

_TAIL_BYTES = 1 << 18
_MARK = re.compile(rb'"core:sample_start"\s{0,9}:\s{0,9}(\d{1,19})')
_Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_SAMPLE_INDEX)]
_Document = TypeVar("_Document")


class _Core(msgspec.Struct, rename=lambda name: f"core:{name}"):
    pass


class Global(_Core):
    datatype: str
    num_channels: Annotated[int, msgspec.Meta(ge=1, le=MAX_CHANNELS)] | None = None
    sample_rate: Annotated[float, msgspec.Meta(ge=1e-3, lt=1e15)] | None = None
    offset: _Count = 0
    dataset: str | None = None
    trailing_bytes: _Count = 0
    metadata_only: bool = False


class Capture(_Core):
    sample_start: _Count = 0
    global_index: _Count | None = None
    header_bytes: _Count = 0
    frequency: float | None = None
    time_ns: int | None = msgspec.field(default=None, name="beamlock:time_ns")


class Metadata(msgspec.Struct):
    description: Global = msgspec.field(name="global")
    captures: list[Capture] = []
    last_mark: int = 0
    """The highest `core:sample_start` near the file's end: the data must reach that far."""


class _Stream(msgspec.Struct):
    name: str


class _Streams(_Core):
    # Older versions of SigMF list [name, hash], newer ones an object.
    streams: Annotated[
        list[_Stream | Annotated[list[str], msgspec.Meta(min_length=1)] | str],
        msgspec.Meta(min_length=1, max_length=MAX_CHANNELS),
    ]


class _Collection(msgspec.Struct):
    collection: _Streams


def read_metadata(file: StoredFile) -> Metadata:
    # Annotations are sorted, so the last will do, and a million of them need not be built.
    start = max(0, file.size - _TAIL_BYTES)
    tail = file.lend(start, file.size - start).tobytes() if file.size <= MAX_METADATA_BYTES else b""
    marks = _MARK.findall(tail.replace(b"\0", b""))
    metadata = _read(file, Metadata)
    metadata.last_mark = max(map(int, marks), default=0)
    return metadata


def read_collection(file: StoredFile) -> list[str]:
    """The names of a collection's recordings, in order."""
    streams = _read(file, _Collection).collection.streams
    return [
        entry.name if isinstance(entry, _Stream) else entry if isinstance(entry, str) else entry[0]
        for entry in streams
    ]


def _read(file: StoredFile, kind: type[_Document]) -> _Document:
    try:
        if file.size > MAX_METADATA_BYTES:
            raise InputError(f"{file.name} is over the limit of {MAX_METADATA_BYTES >> 20} MiB")
        return _parse(file.lend(0, file.size).data, kind)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{file.name} is nested too deeply to be SigMF metadata") from None
    except ValueError as error:
        raise InputError(f"{file.name} is not valid SigMF metadata: {error}") from None
    finally:
        file.close()


def _parse(raw: memoryview, kind: type[_Document]) -> _Document:
    try:
        # This steps over the annotations without building them, however many there are.
        return msgspec.json.decode(raw, type=kind, strict=False)
    except msgspec.ValidationError:
        raise
    except ValueError:
        if len(raw) > MAX_REPAIRED_BYTES:
            raise
    # Python's own parser also takes the NaN that its writer emits, and names the line.
    tree = json.loads(decode_text(bytes(raw)), strict=False)
    return msgspec.convert(tree, kind, strict=False)
