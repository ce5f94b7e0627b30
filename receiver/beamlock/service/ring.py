"""The samples in flight, in memory that forked workers share."""

import ctypes
import math
import mmap
import os
import tempfile
from typing import BinaryIO, Protocol, TypeVar

import numpy as np
import psutil
from numpy.typing import NDArray

from beamlock.dtypes import Samples

_MAP_FIXED = 0x10

Number = TypeVar("Number", bound=np.generic)


class Store(Protocol):
    """Where the samples in flight lie: a `Ring`, or a recording that needs no copy."""

    def view(self, position: int, count: int) -> Samples: ...

    def prepare(self, position: int, count: int) -> None:
        """This process is about to read all of these."""

    def release(self, position: int) -> None:
        """This process is done with the samples before `position`."""


class IntegerStore(Store, Protocol):
    """The store of a source whose chunks may have a `full_scale`."""

    def view_ci16(self, position: int, count: int) -> NDArray[np.int16]:
        """[instant, antenna, I or Q]"""

    def prepare(self, position: int, count: int, ci16: bool = False) -> None: ...


class Ring:
    """A circular buffer of [instant, antenna], addressed by a position that only grows.

    Each position has room for complex64 and for 16-bit integers. A kind that is never written
    takes no memory.
    """

    def __init__(self, least_instants: int, antennas: int) -> None:
        try:
            self._floats = circular_array((least_instants, antennas), np.complex64)
            self._integers = circular_array((least_instants, antennas, 2), np.int16)
        except OSError as error:
            size = least_instants * antennas * np.dtype(np.complex64).itemsize
            raise OSError(
                f"cannot get {size / 1e6:,.0f} MB of shared memory for samples: {error.strerror}; "
                "lower workers.buffer_mb or workers.count, or raise the memory limit"
            ) from None
        self._mapped: set[tuple[int, bool]] = set()

    def view(self, position: int, count: int) -> Samples:
        start = position % (len(self._floats) // 2)
        return self._floats[start : start + count]

    def view_ci16(self, position: int, count: int) -> NDArray[np.int16]:
        start = position % (len(self._integers) // 2)
        return self._integers[start : start + count]

    def prepare(self, position: int, count: int, ci16: bool = False) -> None:
        """Map every page into this process at once, rather than one by one, frame after frame."""
        if (os.getpid(), ci16) not in self._mapped:
            self._mapped.add((os.getpid(), ci16))
            pages = (self._integers if ci16 else self._floats).reshape(-1).view(np.uint8)
            pages[: pages.size // 2 : mmap.PAGESIZE].sum()

    def release(self, position: int) -> None:
        """The pages stay, since they come round again."""


def circular_array(least_shape: tuple[int, ...], dtype: type[Number]) -> NDArray[Number]:
    """At least so many rows, and then the same again: a span across the end needs no copy.

    Forks share the memory. It has no name, so it is freed when the last process goes, however
    that happens.
    """
    rows, *row_shape = least_shape
    row_bytes = math.prod(row_shape) * np.dtype(dtype).itemsize
    rows += -rows % (mmap.PAGESIZE // math.gcd(mmap.PAGESIZE, row_bytes))
    return np.frombuffer(_map_twice(rows * row_bytes), dtype).reshape(-1, *row_shape)


def _map_twice(size: int) -> mmap.mmap:
    # A cut-off by the kernel's out-of-memory killer would give no message at all.
    if size > psutil.virtual_memory().available:
        raise OSError(0, "more than is free")
    with _nameless_file() as file:
        file.truncate(size)
        memory = mmap.mmap(-1, 2 * size, flags=mmap.MAP_PRIVATE)
        address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        libc = ctypes.CDLL(None, use_errno=True)
        libc.mmap.restype = ctypes.c_void_p
        libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long)
        access, sharing = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED | _MAP_FIXED
        for half in (address, address + size):
            if libc.mmap(half, size, access, sharing, file.fileno(), 0) != half:
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return memory


def _nameless_file() -> BinaryIO:
    """A memfd does not count against /dev/shm, which containers keep small."""
    try:
        return os.fdopen(os.memfd_create("beamlock-ring"), "r+b")
    except (AttributeError, OSError):
        return tempfile.TemporaryFile()
