"""The parts of SigMF's JSON that say where the samples are, and what must be done to them."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

import msgspec

from beamlock_drivers.sigmf.storage import StoredFile
from beamlock_drivers.source import MAX_SAMPLE_INDEX, InputError
from beamlock_drivers.text import readings

MAX_METADATA_BYTES = 1 << 30
MAX_BUILT_BYTES = 64 << 20
"""Of a part that becomes objects. Annotations do not, unless the file is not clean UTF-8 JSON."""
MAX_BUILT_VALUES = 5_000_000
"""Each takes up to 200 bytes and a microsecond, however short its text."""
MAX_CAPTURES = 1_000_000
"""Placing this many takes a few seconds."""
MAX_CHANNELS = 1024

# Ours, the one that we apply, and SigMF's own that only describe.
_KNOWN_EXTENSIONS = ("beamlock", "spatial", "antenna", "capture_details", "signal", "traceability")
_TAIL_BYTES = 1 << 18  # holds the last annotation, even a wordy one
_HASH_BYTES = 1 << 20
_MARK = re.compile(rb'"core:sample_start"\s{0,9}:\s{0,9}(\d{1,19})')
_NULL = msgspec.Raw(b"null")
_Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_SAMPLE_INDEX)]
_Finite = Annotated[float, msgspec.Meta(gt=-1e30, lt=1e30)]
_Part = TypeVar("_Part")


class _Core(msgspec.Struct, rename=lambda name: f"core:{name}", gc=False):
    pass


class _Extension(msgspec.Struct):
    name: str = ""
    optional: bool | None = None


# Before SigMF 1.0 this was an object that gave each name a version, or the word "optional".
_Extensions = list[_Extension | str] | dict[str, Any] | None


class Global(_Core):
    datatype: str
    num_channels: Annotated[int, msgspec.Meta(ge=1, le=MAX_CHANNELS)] | None = None
    sample_rate: Annotated[float, msgspec.Meta(ge=1e-3, lt=1e15)] | None = None
    offset: _Count | None = None
    dataset: str | None = None
    trailing_bytes: _Count | None = None
    metadata_only: bool | None = None
    sha512: str | None = None
    collection: str | None = None
    extensions: _Extensions = None
    channel_index: _Count | None = msgspec.field(default=None, name="spatial:channel_index")
    iq_corrected: bool | None = msgspec.field(default=None, name="beamlock:iq_corrected")


class Capture(_Core):
    sample_start: _Count = 0
    global_index: _Count | None = None
    header_bytes: _Count | None = None
    frequency: float | None = None
    datetime: Any = None
    time_ns: int | None = msgspec.field(default=None, name="beamlock:time_ns")
    phase_offset_deg: _Finite | None = msgspec.field(default=None, name="spatial:phase_offset")
    element_geometry: Any = msgspec.field(default=None, name="spatial:element_geometry")


@dataclass(slots=True)
class Metadata:
    description: Global
    captures: list[Capture] = field(default_factory=list)
    last_mark: int = 0
    """The highest `core:sample_start` near the file's end: the data must reach that far."""
    collection_geometry: Any = None
    """The `spatial:element_geometry` of the collection that it was opened through."""


class Stream(msgspec.Struct):
    name: str
    hash: str | None = None


class Collection(_Core):
    # Older versions of SigMF list [name, hash], newer ones an object.
    streams: Annotated[
        list[Stream | Annotated[list[str | None], msgspec.Meta(min_length=1)] | str],
        msgspec.Meta(min_length=1, max_length=MAX_CHANNELS),
    ]
    extensions: _Extensions = None
    element_geometry: Any = msgspec.field(default=None, name="spatial:element_geometry")

    @property
    def members(self) -> list[Stream]:
        listed = ([entry] if isinstance(entry, str) else entry for entry in self.streams)
        return [
            entry if isinstance(entry, Stream) else Stream(entry[0] or "", *entry[1:2])
            for entry in listed
        ]


class _Parts(msgspec.Struct):
    """A file's top level, still as text. Annotations are stepped over, however many."""

    description: msgspec.Raw = msgspec.field(default=_NULL, name="global")
    captures: msgspec.Raw = _NULL
    collection: msgspec.Raw = _NULL


def read_metadata(file: StoredFile) -> Metadata:
    with _parsing(file):
        # Annotations are sorted, so the last will do.
        start = max(0, file.size - _TAIL_BYTES)
        marks = _MARK.findall(file.lend(start, file.size - start).tobytes().replace(b"\0", b""))
        _, parts = _split(file)
        description = _build(parts.description, Global, "global")
        captures = (
            [] if parts.captures == _NULL else _build(parts.captures, list[Capture], "captures")
        )
    check_captures(file.name, len(captures))
    _check_extensions(file.name, description.extensions)
    return Metadata(description, captures, max(map(int, marks), default=0))


def read_collection(file: StoredFile) -> Collection:
    with _parsing(file):
        whole, parts = _split(file)
        text = whole if parts.collection == _NULL else parts.collection
        collection = _build(text, Collection, "collection")
    _check_extensions(file.name, collection.extensions)
    return collection


def check_captures(name: str, count: int) -> None:
    if count > MAX_CAPTURES:
        raise InputError(f"{name} has more than {MAX_CAPTURES:,} captures: split the recording")


def check_sha512(file: StoredFile, stated: str) -> None:
    digest = hashlib.sha512()
    for offset in range(0, file.size, _HASH_BYTES):
        digest.update(file.lend(offset, min(_HASH_BYTES, file.size - offset)).data)
    if digest.hexdigest() != stated.strip().lower():
        raise InputError(
            f"{file.name} does not match its stated SHA-512 (core:sha512, or a collection's "
            "hash): it was damaged or changed, so copy it again"
        )


def _check_extensions(name: str, extensions: _Extensions) -> None:
    if isinstance(extensions, dict):
        required = [key for key, version in extensions.items() if version != "optional"]
    else:
        declared = (entry for entry in extensions or () if isinstance(entry, _Extension))
        required = [entry.name for entry in declared if entry.optional is False]
    for extension in required:
        if extension not in _KNOWN_EXTENSIONS:
            raise InputError(
                f"{name} requires the SigMF extension {extension!r:.60}, which beamlock does not "
                "know: if the samples can be read without it, mark it optional in core:extensions"
            )


@contextlib.contextmanager
def _parsing(file: StoredFile) -> Iterator[None]:
    try:
        if file.size > MAX_METADATA_BYTES:
            raise InputError(f"{file.name} is over the limit of {MAX_METADATA_BYTES >> 20} MiB")
        yield
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{file.name} is nested too deeply to be SigMF metadata") from None
    except OverflowError as error:
        raise InputError(f"{file.name} is too large: {error}; split the recording") from None
    except ValueError as error:
        raise InputError(f"{file.name} is not valid SigMF metadata: {error}") from None
    finally:
        file.close()


def _split(file: StoredFile) -> tuple[msgspec.Raw, _Parts]:
    """The file as clean JSON, and its parts."""
    text = msgspec.Raw(file.lend(0, file.size).data)
    try:
        parts = msgspec.json.decode(text, type=_Parts)
        for part in msgspec.structs.astuple(parts):
            str(part, "utf-8")  # stepping over text does not check its encoding
        return text, parts
    except msgspec.ValidationError:
        raise
    except ValueError:
        if len(text) > MAX_BUILT_BYTES:
            raise
    _check_size(text, "text")
    errors = []
    for reading in readings(bytes(text)):
        try:
            # Python's own parser also takes the NaN that its writer emits, and names the line.
            text = msgspec.Raw(msgspec.json.encode(json.loads(reading, strict=False)))
        except json.JSONDecodeError as error:
            errors.append(error)
        else:
            return text, msgspec.json.decode(text, type=_Parts)
    raise errors[0]


def _check_size(text: msgspec.Raw, key: str) -> None:
    if len(text) > MAX_BUILT_BYTES:
        raise OverflowError(f"over {MAX_BUILT_BYTES >> 20} MiB in its {key}")
    if sum(map(bytes(text).count, (b",", b"{", b"["))) > MAX_BUILT_VALUES:
        raise OverflowError(f"over {MAX_BUILT_VALUES:,} values in its {key}")


def _build(text: msgspec.Raw, kind: type[_Part], key: str) -> _Part:
    _check_size(text, key)
    try:
        return msgspec.json.decode(text, type=kind, strict=False)
    except msgspec.ValidationError as error:
        what, _, where = str(error).partition(" - at `$")
        raise ValueError(f"{what} - at `{key}{where or '`'}") from None
