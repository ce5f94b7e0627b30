"""Sends bursts from one channel of a radio, each at a given time."""

import contextlib
import ctypes
import logging
import time

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.clocks import hardware_time_ns, has_shared_time, set_clocks
from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.library import END_BURST, HAS_TIME, TIME_ERROR, TIMEOUT, TX, UNDERFLOW
from beamlock_drivers.source import InputError

_log = logging.getLogger(__name__)

_QUEUE_AHEAD_NS = 500_000_000
_CLOCK_CHECK_NS = 1_000_000_000
_LAST_REPORT_S = 0.1


class SoapySink:
    """Uses the first of the settings' `devices` and `channels`."""

    def __init__(self, settings: SoapySettings, *, sample_rate_hz: float) -> None:
        self.spoilt_bursts = 0
        """How many the radio has reported as late or cut short."""
        self._timeout_us = round(settings.stall_timeout_s * 1e6) + _QUEUE_AHEAD_NS // 1000
        self._end_ns = 0
        self._device = device = Device(settings.devices[0], TX)
        with contextlib.ExitStack() as stack:
            stack.callback(device.close)
            channel = settings.channels[0] if settings.channels else 0
            if not 0 <= channel < device.count_channels():
                raise InputError(f"the radio {device.name!r} has no transmit channel {channel}")
            gain_db = settings.gain_db
            device.choose_references(settings)
            self._rate_hz = device.tune(
                channel,
                settings,
                sample_rate_hz,
                gain_db[0] if isinstance(gain_db, tuple) else gain_db,
            )
            device.set_up_stream("CF32", [channel], settings.stream_args)
            self._timed = set_clocks([device], settings.time_source)
            device.activate()
            self._read_clock()
            stack.pop_all()
        if not (self._timed and has_shared_time(settings.time_source)):
            _log.warning(
                "%r follows no PPS, so its bursts keep time only as well as this host's clock: "
                "it cannot send at the same time as another user",
                device.name,
            )

    def now_ns(self) -> int:
        """The radio's time. It is asked once a second, since that can take a round trip."""
        if time.monotonic_ns() - self._checked_at_ns > _CLOCK_CHECK_NS:
            self._read_clock()
        return time.monotonic_ns() + self._clock_offset_ns

    def send(self, samples: NDArray[np.complex64], time_ns: int) -> None:
        """Queue one burst, waiting first if its time is still far off."""
        self._wait_until(time_ns - (_QUEUE_AHEAD_NS if self._timed else 0))
        device = self._device
        rest = np.ascontiguousarray(samples, np.complex64)
        flags = END_BURST | (HAS_TIME if self._timed else 0)
        while rest.size:
            buffers = (ctypes.c_void_p * 1)(rest.ctypes.data)
            taken = device.call(
                *("writeStream", device.stream, buffers, rest.size),
                *(ctypes.c_int(flags), time_ns, self._timeout_us),
            )
            if taken in (TIME_ERROR, UNDERFLOW):
                self.spoilt_bursts += 1
                break
            if taken in (0, TIMEOUT):
                raise RadioError(f"the radio {device.name!r} takes no more samples: replug it")
            if taken < 0:
                raise device.stream_error(taken)
            rest, flags = rest[taken:], END_BURST
        self._end_ns = time_ns + round(samples.size * 1e9 / self._rate_hz)
        self._read_reports()

    def close(self) -> None:
        """Waits until the last burst is on the air."""
        try:
            with contextlib.suppress(RadioError):
                self._wait_until(self._end_ns + round(_LAST_REPORT_S * 1e9))
                self._read_reports()
        finally:
            self._device.close()

    def _read_clock(self) -> None:
        now_ns = hardware_time_ns(self._device) if self._timed else time.time_ns()
        self._checked_at_ns = time.monotonic_ns()
        self._clock_offset_ns = now_ns - self._checked_at_ns

    def _wait_until(self, time_ns: int) -> None:
        time.sleep(max(0, time_ns - self.now_ns()) / 1e9)

    def _read_reports(self) -> None:
        device = self._device
        details = (ctypes.c_size_t(), ctypes.c_int(), ctypes.c_longlong())
        for _ in range(64):  # bounded, because a driver may always have something to say
            code = device.call("readStreamStatus", device.stream, *details, 0)
            if code in (TIME_ERROR, UNDERFLOW):
                self.spoilt_bursts += 1
            elif code:
                break
