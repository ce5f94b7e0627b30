"""One device's receive stream, read by a thread of its own and placed by its timestamps."""

import ctypes
import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.soapy.backlog import Backlog, Piece
from beamlock_drivers.soapy.clocks import SECOND_NS
from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.library import CORRUPTION, HAS_TIME, OVERFLOW, RX, TIMEOUT
from beamlock_drivers.source import InputError
from beamlock_drivers.throttle import ThrottledLog

_log = logging.getLogger(__name__)

_READ_S = 0.002  # adds to the latency; a shorter read costs more calls
_READ_SAMPLES = (256, 65536)  # the most keeps a read in the second-level cache
# LimeSuite discards what it has read of one channel if the next times out, so never poll.
_READ_TIMEOUT_S = 0.1
_DRAIN_TIMEOUT_S = 0.01  # for the last packets of a stopped stream to cross the link
_DRAIN_LIMIT_S = 2.0
_ROUNDING_NS = 2.5  # two timestamps, each in whole nanoseconds; a master-clock tick is longer
_CACHE_LINE_SAMPLES = 16


class DeviceStream:
    """Reads `channels` into `backlog`, numbered on this device's own count, from 0.

    The thread ends with `error` set, or with `out_of_step` if it is `guarded`: the device has
    restarted by itself, and what it gives now has another phase than the other devices' samples.
    """

    def __init__(
        self, device: Device, channels: Sequence[int], backlog: Backlog, stream_args: str
    ) -> None:
        self.device = device
        self.backlog = backlog
        self.started = self.guarded = self.out_of_step = False
        self.timed = True
        """False once the timestamps have proved to be missing, frozen or wrong."""
        self.error: Exception | None = None
        self.overflows = self.timeouts = 0
        self.asked_at_s = time.monotonic()
        """When the read under way began."""
        self._rate_hz = backlog.rate_hz
        self._first = self._end = self._time_ns = 0  # of the last read
        self._timed_out = self._overflowed = False
        self._losses = ThrottledLog(_log)
        self._stopping = False
        self._thread: threading.Thread | None = None

        sample_format, self.full_scale = _choose_format(device, channels[0])
        self.handle = device.open_stream(RX, sample_format, channels, stream_args)
        self._room = int(np.clip(self._rate_hz * _READ_S, *_READ_SAMPLES))
        # Whole cache lines, but an odd number, so that the rows do not evict each other.
        lines = -(-self._room // _CACHE_LINE_SAMPLES) | 1
        self._shape = (len(channels), _CACHE_LINE_SAMPLES * lines)
        self.integers = sample_format == "CS16"
        self._word = np.uint32 if self.integers else np.complex64
        self._buffers = (ctypes.c_void_p * len(channels))()
        self._flags, self._stamp = ctypes.c_int(), ctypes.c_longlong()
        self._new_block()

    def start(self, stall_timeout_s: float, lead_s: float) -> None:
        """Read the activated stream, whose first sample may take `lead_s` longer to come."""
        self._stopping = self.out_of_step = False
        self.error = None
        self.asked_at_s = time.monotonic()
        self._thread = threading.Thread(
            target=self._run, args=(stall_timeout_s, lead_s), name="radio reader", daemon=True
        )
        self._thread.start()

    def ask_to_stop(self) -> None:
        self._stopping = True

    def stop(self) -> None:
        self.ask_to_stop()
        if self._thread:
            self._thread.join()

    def drain(self) -> None:
        """Discard what a deactivated stream still holds, reports of overflows included."""
        deadline_s = time.monotonic() + _DRAIN_LIMIT_S
        while time.monotonic() < deadline_s:
            code = self._read(_DRAIN_TIMEOUT_S)
            if code <= 0 and code not in (OVERFLOW, CORRUPTION):
                break
        self._overflowed = True

    def instant_after(self, time_ns: int) -> int:
        """The time of the first sample after `time_ns`, had the stream never stopped."""
        samples = int((time_ns - self._time_ns) * self._rate_hz / SECOND_NS) + 1
        return self._time_ns + round(samples * SECOND_NS / self._rate_hz)

    def _run(self, stall_timeout_s: float, lead_s: float) -> None:
        silent_s = -lead_s
        try:
            while not (self._stopping or self.out_of_step):
                self.asked_at_s = time.monotonic()
                code = self._read(_READ_TIMEOUT_S)
                if code > 0:
                    silent_s = 0.0
                    self._place(code)
                    continue
                # Time in which this host stood still is not the radio's silence.
                silent_s += min(time.monotonic() - self.asked_at_s, 2 * _READ_TIMEOUT_S)
                self._note(code, waiting=silent_s <= 0)
                if silent_s > stall_timeout_s:
                    raise RadioError(
                        f"the radio {self.device.name!r} has given no sample "
                        f"for {stall_timeout_s:g} s"
                    )
        except Exception as error:
            self.error = error
        self.backlog.news.set()

    def _new_block(self) -> None:
        self._block: NDArray[Any] = np.empty(self._shape, self._word)
        self._address = self._block.ctypes.data
        self._filled = 0

    def _read(self, timeout_s: float) -> int:
        """Into the rest of the block, since some drivers give a small packet at a time."""
        if self._filled > self._room // 2:
            self._new_block()
        row_bytes, sample_bytes = self._block.strides
        start = self._address + self._filled * sample_bytes
        self._buffers[:] = list(range(start, start + len(self._buffers) * row_bytes, row_bytes))
        self._flags.value = 0
        return int(
            self.device.library.SoapySDRDevice_readStream(
                *(self.device.handle, self.handle, self._buffers, self._room - self._filled),
                *(self._flags, self._stamp, round(timeout_s * 1e6)),
            )
        )

    def _note(self, code: int, *, waiting: bool) -> None:
        if code in (OVERFLOW, CORRUPTION):
            self.overflows += 1
            self._overflowed = True
            self.out_of_step = self.guarded and self.device.module.restarts_on_overflow
        elif code not in (0, TIMEOUT):
            raise self.device.stream_error(code)
        elif self.started and not waiting:
            self.timeouts += not self._timed_out
            self._timed_out = True

    def _place(self, count: int) -> None:
        time_ns, module = self._stamp.value, self.device.module
        frozen = self.started and time_ns == self._time_ns
        stamped = self._flags.value & HAS_TIME and not module.software_ticks
        if self.timed and (frozen or not stamped):
            self.timed = False
            _log.warning(
                "the radio %r gives no timestamps of its own: a loss that it does not report goes "
                "unseen, none can be counted in samples, and it cannot be aligned with another",
                self.device.name,
            )
        first, slipped = self._end, self._overflowed and module.restarts_on_overflow
        if self.timed and self.started:
            # From read to read, so that no rounding of the rate can add up.
            step = (time_ns - self._time_ns) * self._rate_hz / SECOND_NS
            first = self._first + round(step)
            if first < self._end:
                raise RadioError(f"the clock of the radio {self.device.name!r} jumped back")
            between = abs(step - round(step)) * SECOND_NS / self._rate_hz > _ROUNDING_NS
            slipped |= between and first > self._end
            if self.guarded:
                self.out_of_step, slipped = between and first > self._end, False
        if self.out_of_step:
            return
        if first > self._end or self._overflowed:
            self._report_loss(first - self._end)
        planes = self._block[:, self._filled : self._filled + count]
        self._filled += count
        broken = self._overflowed and not self.timed
        self._first, self._end, self._time_ns = first, first + count, time_ns
        self.started = True
        self._timed_out = self._overflowed = False
        stamp = time_ns if self.timed else None
        self.backlog.add(Piece(first, first + count, planes, stamp, broken, slipped))

    def _report_loss(self, lost: int) -> None:
        amount = f"{lost} samples" if self.timed else "an unknown number of samples"
        cause = (
            f"in an overflow; lower the sample rate, or {self.device.module.overflow_advice}"
            if self._overflowed
            else "without reporting it; lower the sample rate, or check its link and its cable"
        )
        self._losses.warning(f"the radio {self.device.name!r} lost {amount} {cause}")


def _choose_format(device: Device, channel: int) -> tuple[str, float]:
    """The format and its full scale, which is stated only for the device's native format."""
    full_scale = ctypes.c_double()
    native = device.text("getNativeStreamFormat", RX, channel, full_scale)
    offered = device.names("getStreamFormats", RX, channel)
    if native == "CS16" and native in offered and full_scale.value > 0:
        return native, full_scale.value
    if "CF32" in offered:
        return "CF32", 1.0
    if "CS16" in offered:
        return "CS16", 32768.0
    raise InputError(f"the radio {device.name!r} offers {offered}, but neither CS16 nor CF32")
