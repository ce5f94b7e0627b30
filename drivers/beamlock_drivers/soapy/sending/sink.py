"""What both kinds of transmitter offer, and writing to their stream."""

import ctypes
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.library import CORRUPTION, TIME_ERROR, TIMEOUT, TX, UNDERFLOW

NextSlot = Callable[[int], int]
"""From a time to that of the first slot from then on, in nanoseconds."""

_MOST_REPORTS = 64  # at one time, because a driver may always have something to say
_SPOILT = (TIME_ERROR, UNDERFLOW, CORRUPTION)


class Sink(Protocol):
    @property
    def sent_bursts(self) -> int:
        """How many have left the radio whole. It is final after `close`."""

    @property
    def late_bursts(self) -> int:
        """How many were late or cut short."""

    def send(self, samples: NDArray[np.complex64], next_slot_ns: NextSlot) -> None:
        """Queue one burst for the first slot that it can make. Waits while the queue is full."""

    def close(self) -> None:
        """Waits until the last burst is on the air."""


class TransmitStream:
    def __init__(self, device: Device, channel: int, arguments: str, rate_hz: float) -> None:
        self.device, self.rate_hz = device, rate_hz
        self.handle = device.open_stream(TX, "CF32", [channel], arguments)
        self.packet_samples = max(1, int(device.call("getStreamMTU", self.handle)))

    def write(
        self, samples: NDArray[np.complex64], timeout_s: float, flags: int = 0, time_ns: int = 0
    ) -> int:
        """How many samples the radio took; 0 if it reports them as late instead."""
        buffers = (ctypes.c_void_p * 1)(samples.ctypes.data)
        taken = self.device.call(
            *("writeStream", self.handle, buffers, samples.size),
            *(ctypes.c_int(flags), time_ns, round(timeout_s * 1e6)),
        )
        if taken in (TIME_ERROR, UNDERFLOW):
            return 0
        if taken in (0, TIMEOUT):
            raise RadioError(f"the radio {self.device.name!r} takes no more samples: replug it")
        if taken < 0:
            raise self.device.stream_error(taken)
        return int(taken)

    def count_faults(self) -> int:
        """The reports of late or missing samples since the last call."""
        details = (ctypes.c_size_t(), ctypes.c_int(), ctypes.c_longlong())
        faults = 0
        for _ in range(_MOST_REPORTS):
            code = self.device.call("readStreamStatus", self.handle, *details, 0)
            if code and code not in _SPOILT:
                break
            faults += code != 0
        return faults
