"""Samples from radios, which are opened again whenever they fail."""

import logging
import queue
import threading
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.array import RadioArray
from beamlock_drivers.soapy.device import RadioError
from beamlock_drivers.soapy.library import load_library
from beamlock_drivers.source import Chunk
from beamlock_drivers.throttle import ThrottledLog

_log = logging.getLogger(__name__)

_RETRY_S = 0.5  # soon after a replug, without spinning on the USB bus
_CLOSE_TIMEOUT_S = 3.0  # a driver that hangs in closing must not keep the process alive
_CLOCK_DISAGREEMENT_S = 60.0  # further from the host's clock than this, a radio's was not set


@dataclass(frozen=True, slots=True)
class _Last:
    """The last chunk given, and when by the host's clock."""

    chunk: Chunk
    given_at_s: float


class SoapySource:
    """Opening and closing take seconds and may hang in a driver, so a thread of its own does both.

    `read` raises `InputError` if the radios turn out to contradict the settings.
    """

    def __init__(self, settings: SoapySettings, *, channels: int, sample_rate_hz: float) -> None:
        load_library()
        self.channels = channels
        self.live = True
        self.total_samples: int | None = None
        self.connected = False
        self.bad_messages = self.overflows = self.timeouts = self.reopens = 0
        self._settings = settings
        self._sample_rate_hz = sample_rate_hz
        self._array: RadioArray | None = None
        self._earlier_overflows = self._earlier_timeouts = 0
        self._index_shift = 0
        self._last: _Last | None = None
        self._timed_start = True
        self._opened: queue.SimpleQueue[RadioArray | Exception] = queue.SimpleQueue()
        self._released = threading.Event()
        self._closing = threading.Event()
        self._failures = ThrottledLog(_log, interval_s=10)
        self._keeper = threading.Thread(target=self._keep_open, name="radio keeper", daemon=True)
        self._keeper.start()

    def read(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | None:
        return self.read_native(out, None, timeout_s)

    def read_native(
        self, out: NDArray[np.complex64], out_ci16: NDArray[np.int16] | None, timeout_s: float
    ) -> Chunk | None:
        array = self._array or self._await_array(timeout_s)
        if array is None:
            return None
        try:
            chunk = array.read(out, out_ci16, timeout_s)
        except RadioError as error:
            self._update_counters(array)
            self._give_up(error)
            return None
        self._update_counters(array)
        if chunk is None:
            return None
        fresh = chunk.fresh or self._last is None
        reopened = not self.connected and self._last is not None
        if not self.connected:
            self._resume(chunk, array.rate_hz)
        first = chunk.first_sample + self._index_shift
        lost = chunk.coherence_lost or reopened
        chunk = Chunk(first, chunk.count, fresh, chunk.time_ns, lost, chunk.full_scale)
        self._last = _Last(chunk, time.monotonic())
        return chunk

    def close(self) -> None:
        self._array = None
        self.connected = False
        self._closing.set()
        self._released.set()
        self._keeper.join(_CLOSE_TIMEOUT_S)

    def _await_array(self, timeout_s: float) -> RadioArray | None:
        try:
            opened = self._opened.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if isinstance(opened, Exception):
            raise opened
        self._array = opened
        return opened

    def _update_counters(self, array: RadioArray) -> None:
        self.overflows = self._earlier_overflows + array.overflows
        self.timeouts = self._earlier_timeouts + array.timeouts

    def _give_up(self, error: RadioError) -> None:
        _log.warning("%s; reopening", error)
        # Some devices never reach a timed start. One that needs it gets it in any case.
        if not self.connected and len(self._settings.devices) == 1:
            self._timed_start = not self._timed_start
        self._earlier_overflows, self._earlier_timeouts = self.overflows, self.timeouts
        self._array = None
        self.connected = False
        self._released.set()

    def _resume(self, chunk: Chunk, rate_hz: float) -> None:
        """Number a new array's first chunk so that the time without radios shows as lost."""
        self.connected = True
        if self._last is None:
            self._index_shift = -chunk.first_sample
            _log.info("receiving %d channels at %.10g samples/s", self.channels, rate_hz)
            return
        before = self._last.chunk
        elapsed_s = time.monotonic() - self._last.given_at_s
        if chunk.time_ns is not None and before.time_ns is not None:
            by_radio_s = (chunk.time_ns - before.time_ns) / 1e9
            if 0 < by_radio_s < elapsed_s + _CLOCK_DISAGREEMENT_S:
                elapsed_s = by_radio_s
        step = max(before.count + 1, round(elapsed_s * rate_hz))
        self._index_shift = before.first_sample + step - chunk.first_sample
        self.reopens += 1
        _log.warning(
            "the radios are back after %.1f s. They were retuned, so a calibration may be stale",
            elapsed_s,
        )

    def _keep_open(self) -> None:
        while not self._closing.is_set():
            try:
                array = RadioArray(
                    self._settings,
                    self.channels,
                    self._sample_rate_hz,
                    timed_start=self._timed_start,
                )
            except Exception as error:
                # Settings that have worked once are not at fault, whatever the error says.
                if not isinstance(error, RadioError) and self._last is None:
                    self._opened.put(error)
                    return
                self._failures.warning(f"{error}; trying again")
            else:
                self._opened.put(array)
                self._released.wait()
                self._released.clear()
                array.close()
            self._closing.wait(_RETRY_S)
