"""The samples in flight, in memory that forked workers share."""

import ctypes
import math
import mmap
import os
import tempfile
from typing import BinaryIO, Protocol

import numpy as np
import psutil

from beamlock.dtypes import Samples

_MAP_FIXED = 0x10


class Store(Protocol):
    """Where the samples in flight lie: a `Ring`, or a recording that needs no copy."""

    def view(self, position: int, count: int) -> Samples: ...

    def prepare(self, position: int, count: int) -> None:
        """This process is about to read all of these."""

    def release(self, position: int) -> None:
        """This process is done with the samples before `position`."""


class Ring:
    """A circular buffer of [instant, antenna], addressed by a position that only grows.

    The memory is mapped twice in a row, so a span across the end is contiguous with no copy.
    It has no name, so it is freed when the last process goes, however that happens.
    """

    def __init__(self, least_instants: int, antennas: int) -> None:
        instant_bytes = antennas * np.dtype(np.complex64).itemsize
        step = mmap.PAGESIZE // math.gcd(mmap.PAGESIZE, instant_bytes)
        self.capacity = -(-least_instants // step) * step
        size = self.capacity * instant_bytes
        try:
            self._memory = _map_twice(size)
        except OSError as error:
            raise OSError(
                f"cannot get {size / 1e6:,.0f} MB of shared memory for samples: {error.strerror}; "
                "lower workers.buffer_mb or workers.count, or raise the memory limit"
            ) from None
        self._samples = np.frombuffer(self._memory, np.complex64).reshape(-1, antennas)
        self._samples[: self.capacity] = 0
        self._mapped_in = os.getpid()

    def view(self, position: int, count: int) -> Samples:
        start = position % self.capacity
        return self._samples[start : start + count]

    def prepare(self, position: int, count: int) -> None:
        """Map every page into a new process at once, rather than one by one, frame after frame."""
        if self._mapped_in != os.getpid():
            self._mapped_in = os.getpid()
            self._samples[: self.capacity].view(np.uint8).ravel()[:: mmap.PAGESIZE].sum()

    def release(self, position: int) -> None:
        """The pages stay, since they come round again."""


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
