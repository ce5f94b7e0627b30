"""A run of bytes in a file, plain or deflated, that can be read in many places at once."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.sigmf.mapped import MappedFile
from beamlock_drivers.sigmf.storage import StoredFile, reading
from beamlock_drivers.source import InputError

if TYPE_CHECKING:
    _Inflater = zlib._Decompress

_INPUT_BYTES = 1 << 15  # each of up to 2,048 readers holds this much
_SKIP_BYTES = 1 << 20

Contents = Callable[[int, int], StoredFile]
"""Gives the stretch at an offset, of a size."""


def plain(name: str, path: Path, start: int = 0) -> Contents:
    return lambda offset, size: MappedFile(name, path, start + offset, size)


def deflated(name: str, path: Path, start: int, *, wrapped: bool) -> Contents:
    """`wrapped` in zlib's header, as in MATLAB's files; or raw, as in zip files."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)
    bookmarks = {0: (inflater, start)}
    return lambda offset, size: _InflatedFile(name, path, bookmarks, offset, size)


def read_bytes(contents: Contents, offset: int, size: int) -> bytes:
    file = contents(offset, size)
    try:
        return file.lend(0, file.size).tobytes()
    finally:
        file.close()


class _InflatedFile:
    """A deflated stream only moves forward. So each stretch leaves a copy of the inflater at its
    start, with the file position to go on from, and reaching all of them takes one pass."""

    def __init__(
        self,
        name: str,
        path: Path,
        bookmarks: "dict[int, tuple[_Inflater, int]]",
        offset: int,
        size: int,
    ) -> None:
        self.name, self.size = name, size
        self._path, self._bookmarks, self._start = path, bookmarks, offset
        self._go_to_bookmark(0)

    def lend(self, offset: int, length: int) -> NDArray[np.uint8]:
        with reading(self.name):
            if self._start not in self._bookmarks:
                self._seek(self._start)
                self._bookmarks[self._start] = (self._inflater.copy(), self._input_at)
            self._seek(self._start + offset)
            return np.frombuffer(self._inflate(length), np.uint8)

    def close(self) -> None:
        pass

    def _go_to_bookmark(self, position: int) -> None:
        inflater, self._input_at = self._bookmarks[position]
        self._inflater, self._position = inflater.copy(), position

    def _seek(self, position: int) -> None:
        if position == self._position:
            return
        nearest = max(mark for mark in self._bookmarks if mark <= position)
        if not nearest <= self._position <= position:
            self._go_to_bookmark(nearest)
        while self._position < position:
            self._inflate(min(_SKIP_BYTES, position - self._position))

    def _inflate(self, length: int) -> bytearray:
        out = bytearray()
        with self._path.open("rb") as file:
            file.seek(self._input_at)
            while len(out) < length:
                packed = self._inflater.unconsumed_tail or file.read(_INPUT_BYTES)
                more = self._inflater.decompress(packed, length - len(out))
                if not more and (self._inflater.eof or not packed):
                    raise InputError(f"{self.name} is cut short: copy it again")
                out += more
            self._input_at = file.tell()
        self._position += length
        return out
