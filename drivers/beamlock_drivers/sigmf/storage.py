"""Where a recording's files lie: in a folder, or in an archive that is never unpacked."""

import contextlib
import lzma
import posixpath
import resource
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Protocol

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.sigmf.mapped import MappedFile
from beamlock_drivers.source import InputError

MAX_ARCHIVE_MEMBERS = 10_000
_SPARE_OPEN_FILES = 512  # for the rest of the process: sockets, pipes and libraries
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, struct.error, EOFError)


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """Turns whatever keeps us from reading a file into an `InputError` that names it."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, OverflowError, MemoryError, *_DAMAGE) as error:
        reason = str(getattr(error, "strerror", None) or error).partition("\n")[0].rstrip(":")
        raise InputError(f"cannot read {name}: {reason or 'it is damaged'}") from None


def allow_open_files(count: int) -> None:
    """A file for each channel may be more than the usual soft limit of open files allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count + _SPARE_OPEN_FILES:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count + _SPARE_OPEN_FILES, hard))


class StoredFile(Protocol):
    name: str
    size: int

    def lend(self, offset: int, length: int) -> NDArray[np.uint8]:
        """These bytes, good until the next call."""

    def close(self) -> None: ...


class _CompressedFile:
    def __init__(self, name: str, stream: IO[bytes], size: int, owner: contextlib.ExitStack):
        self.name = name
        self.size = size
        self._stream = stream
        self._owner = owner

    def lend(self, offset: int, length: int) -> NDArray[np.uint8]:
        with reading(self.name):
            self._stream.seek(offset)
            raw = self._stream.read(length)
        if len(raw) < length:
            raise InputError(f"{self.name} is cut short: copy the archive again")
        return np.frombuffer(raw, np.uint8)

    def close(self) -> None:
        self._owner.close()


class Storage(Protocol):
    """Files by their relative POSIX names."""

    def has(self, name: str) -> bool: ...

    def leaves(self, name: str) -> bool:
        """Whether a link takes `name` to somewhere outside."""

    def open(self, name: str) -> StoredFile: ...


class Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def has(self, name: str) -> bool:
        with reading(self._path / name):
            return (self._path / name).exists()

    def leaves(self, name: str) -> bool:
        with reading(self._path / name):
            return not (self._path / name).resolve().is_relative_to(self._path.resolve())

    def open(self, name: str) -> StoredFile:
        with reading(self._path / name):
            return MappedFile(str(self._path / name), self._path / name)


class Archive:
    """A tar file, compressed or not, or a zip file. Only its plain files count."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._members: dict[str, tarfile.TarInfo | zipfile.ZipInfo] = {}
        with reading(path):
            with path.open("rb") as file:
                magic = file.read(6)
            self._compressed = magic.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"BZh"))
            listing = self._list_zip() if magic.startswith(b"PK\3\4") else self._list_tar()
            for count, (name, member) in enumerate(listing):
                if count >= MAX_ARCHIVE_MEMBERS:
                    raise InputError(f"{path} holds more than {MAX_ARCHIVE_MEMBERS} files")
                # macOS adds a twin of each file, whose name starts like this.
                if member is not None and not posixpath.basename(name).startswith("._"):
                    self._members[posixpath.normpath(name).lstrip("/")] = member

    @property
    def names(self) -> list[str]:
        return sorted(self._members)

    def has(self, name: str) -> bool:
        return name in self._members

    def leaves(self, name: str) -> bool:
        return False

    def open(self, name: str) -> StoredFile:
        label = f"{name!r} in {self._path}"
        member = self._members.get(name)
        if member is None:
            raise InputError(f"{label} is missing, or is not a plain file")
        if isinstance(member, tarfile.TarInfo) and not (self._compressed or member.issparse()):
            with reading(label):
                return MappedFile(label, self._path, member.offset_data, member.size)
        # A handle of its own, since a compressed stream only moves forward cheaply.
        with reading(label), contextlib.ExitStack() as stack:
            if isinstance(member, zipfile.ZipInfo):
                stream = stack.enter_context(zipfile.ZipFile(self._path)).open(member)
                size = member.file_size
            else:
                extracted = stack.enter_context(tarfile.open(self._path)).extractfile(member)
                assert extracted is not None
                stream, size = extracted, member.size
            return _CompressedFile(label, stack.enter_context(stream), size, stack.pop_all())

    def _list_zip(self) -> Iterator[tuple[str, zipfile.ZipInfo | None]]:
        with zipfile.ZipFile(self._path) as archive:
            for member in archive.infolist():
                yield member.filename, None if member.filename.endswith("/") else member

    def _list_tar(self) -> Iterator[tuple[str, tarfile.TarInfo | None]]:
        # A plain tar file that was cut short still gives the members before the cut.
        tolerated = () if self._compressed else (tarfile.ReadError,)
        try:
            archive = tarfile.open(self._path)  # noqa: SIM115
        except tarfile.ReadError:
            raise InputError(
                f"{self._path} is neither a tar nor a zip archive: if it is compressed, unpack it"
            ) from None
        with archive, contextlib.suppress(*tolerated):
            for member in archive:
                yield member.name, member if member.isfile() and member.size >= 0 else None
