"""Files by memory map, with pages let go once they have been read."""

import contextlib
import mmap
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.source import InputError

_RELEASE_BYTES = 2 << 20  # a huge page: the kernel may map this much around each byte read
_MADV_POPULATE_READ = 22  # Linux 5.14


class MappedFile:
    """A file, or a stretch of one."""

    def __init__(self, name: str, path: Path, offset: int = 0, size: int | None = None) -> None:
        self.name = name
        # Only the stretch is mapped: a file may have one for each of 1,024 channels.
        self._offset = offset % _RELEASE_BYTES
        self._map_start = offset - self._offset
        self._map: mmap.mmap | None = None
        self._held_from = 0
        self._populated = range(0)
        if not path.is_file():  # opening a pipe would wait for its writer
            raise InputError(f"{name} is missing, or is not a plain file")
        available = max(0, path.stat().st_size - offset)
        self.size = available if size is None else min(size, available)
        if self.size:
            with path.open("rb") as file:
                self._map = mmap.mmap(
                    file.fileno(),
                    self._offset + self.size,
                    access=mmap.ACCESS_READ,
                    offset=self._map_start,
                )

    def lend(self, offset: int, length: int) -> NDArray[np.uint8]:
        self.check(offset + length)
        self.release(offset)
        return self.view(offset, length)

    def view(self, offset: int, length: int) -> NDArray[np.uint8]:
        if self._map is None:
            return np.empty(0, np.uint8)
        return np.frombuffer(self._map, np.uint8, length, self._offset + offset)

    def check(self, end: int) -> None:
        """Raise if the bytes up to `end` are gone, since touching them would be a SIGBUS."""
        if self._map is not None and self._map.size() < self._map_start + self._offset + end:
            raise InputError(f"{self.name} became shorter while it was being read")

    def populate(self, offset: int, length: int) -> None:
        """Map these pages in one call: quicker than a fault for each, and prefetching needs it."""
        start, end = self._offset + offset, self._offset + offset + length
        # Windows overlap, and a page that is mapped already costs nearly as much as a new one.
        start = self._populated.stop if start in self._populated else start
        self._populated = range(self._offset + offset, max(start, end))
        if self._map is not None and sys.platform == "linux" and start < end:
            start -= start % mmap.PAGESIZE
            with contextlib.suppress(OSError):
                self._map.madvise(_MADV_POPULATE_READ, start, end - start)

    def release(self, offset: int) -> None:
        """Take the pages before `offset` out of this process's memory."""
        end = (self._offset + offset) // _RELEASE_BYTES * _RELEASE_BYTES
        if self._map is not None and end > self._held_from:
            self._map.madvise(mmap.MADV_DONTNEED, self._held_from, end - self._held_from)
        self._held_from = end

    def close(self) -> None:
        # Dropped rather than closed: closing fails while a traceback holds a lent array.
        self._map = None


class MappedSamples:
    """The complex64 instants of a file from byte `offset` on, read where they lie.

    It has the methods of the receiver's ring, and a forked process can use it as well.
    """

    def __init__(self, file: MappedFile, offset: int, instants: int, channels: int) -> None:
        self._file, self._offset, self._instant_bytes = file, offset, 8 * channels
        raw = file.view(offset, instants * self._instant_bytes)
        self._samples = raw.view(np.complex64).reshape(instants, channels)
        self.is_aligned = self._samples.flags.aligned

    def view(self, position: int, count: int) -> NDArray[np.complex64]:
        return self._samples[position : position + count]

    def check(self, position: int) -> None:
        self._file.check(self._byte(position))

    def prepare(self, position: int, count: int) -> None:
        self._file.populate(self._byte(position), count * self._instant_bytes)

    def release(self, position: int) -> None:
        self._file.release(self._byte(position))

    def _byte(self, position: int) -> int:
        return self._offset + position * self._instant_bytes
