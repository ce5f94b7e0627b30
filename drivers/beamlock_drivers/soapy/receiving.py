"""One device's receive stream, with every sample placed by its timestamp."""

import ctypes
import logging
import time

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.library import CORRUPTION, HAS_TIME, OVERFLOW, RX, TIMEOUT
from beamlock_drivers.source import InputError
from beamlock_drivers.throttle import ThrottledLog

_log = logging.getLogger(__name__)

_READ_S = 0.002
_READ_SAMPLES = (256, 32768)


class DeviceStream:
    """Holds the last read: the samples from `first` to before `end`, on this device's own count.

    `antennas` maps each streamed channel to its antenna.
    """

    def __init__(
        self, device: Device, antennas: dict[int, int], sample_rate_hz: float, stream_args: str
    ) -> None:
        self.device = device
        self.first = self.end = 0
        self.started = False
        self.timed = True
        """False once the timestamps have proved to be missing or frozen."""
        self.broken = False
        """An unknown number of samples was lost before `first`. The reader clears this."""
        self.overflows = self.timeouts = 0
        self.silent_s = 0.0
        """How long reads have waited in vain. Time in which nobody asked does not count."""
        self._rate_hz = sample_rate_hz
        self._read_first = self._read_time_ns = 0
        self._timed_out = self._overflowed = False
        self._losses = ThrottledLog(_log)

        channels = sorted(antennas)  # bladeRF takes no other order
        columns = [antennas[channel] for channel in channels]
        in_order = columns == list(range(columns[0], columns[0] + len(columns)))
        self._columns = slice(columns[0], columns[-1] + 1) if in_order else np.array(columns)
        sample_format, self._full_scale = _choose_format(device, channels[0])
        device.set_up_stream(sample_format, channels, stream_args)

        self._room = int(np.clip(sample_rate_hz * _READ_S, *_READ_SAMPLES))
        # Whole cache lines, but an odd number, so that the rows do not evict each other.
        shape = (len(channels), 16 * (-(-self._room // 16) | 1))
        self._planes = np.empty(shape, np.complex64)
        self._integers = None
        if sample_format == "CS16":
            self._integers = np.empty((shape[0], 2 * shape[1]), np.int16)
        target = self._planes if self._integers is None else self._integers
        self._buffers = (ctypes.c_void_p * len(channels))(*(row.ctypes.data for row in target))
        self._flags, self._time_ns = ctypes.c_int(), ctypes.c_longlong()

    def fill(self, timeout_s: float) -> None:
        """Read once, in place of what was held. Nothing may come."""
        device = self.device
        self._flags.value = 0
        asked_at_s = time.monotonic()
        count = device.library.SoapySDRDevice_readStream(
            *(device.handle, device.stream, self._buffers, self._room),
            *(self._flags, self._time_ns, round(timeout_s * 1e6)),
        )
        self.silent_s += time.monotonic() - asked_at_s
        if count > 0:
            self._place(count)
            if self._integers is not None:
                floats = self._planes.view(np.float32)[:, : 2 * count]
                np.copyto(floats, self._integers[:, : 2 * count])
                floats *= np.float32(1 / self._full_scale)
        elif count in (OVERFLOW, CORRUPTION):
            self.overflows += 1
            self._overflowed = True
        elif count in (0, TIMEOUT):
            self.timeouts += self.started and not self._timed_out
            self._timed_out = True
        else:
            raise device.stream_error(count)

    def time_ns(self, sample: int) -> int:
        return self._read_time_ns + round((sample - self._read_first) * 1e9 / self._rate_hz)

    def shift(self, samples: int) -> None:
        """Renumber, to count as the other devices do."""
        self.first += samples
        self.end += samples
        self._read_first += samples

    def take(self, out: NDArray[np.complex64]) -> None:
        """Move the next `len(out)` instants into this device's columns of `out`."""
        start = self.first - self._read_first
        out[:, self._columns] = self._planes[:, start : start + len(out)].T
        self.first += len(out)

    def _place(self, count: int) -> None:
        time_ns = self._time_ns.value
        frozen = self.started and time_ns == self._read_time_ns
        if self.timed and (frozen or not self._flags.value & HAS_TIME):
            self.timed = False
            _log.warning(
                "the radio %r gives no timestamps: a loss that it does not report goes unseen, "
                "none can be counted in samples, and it cannot be aligned with another radio",
                self.device.name,
            )
        first = self.end
        if self.timed and self.started:
            # From read to read, so that no rounding of the rate can add up.
            first = self._read_first + round((time_ns - self._read_time_ns) * self._rate_hz / 1e9)
            if first < self.end:
                raise RadioError(f"the clock of the radio {self.device.name!r} jumped back")
        if first > self.end or self._overflowed:
            self._report_loss(first - self.end)
        self.broken |= self._overflowed and not self.timed
        self.first = self._read_first = first
        self.end = first + count
        self._read_time_ns = time_ns
        self.started = True
        self._timed_out = self._overflowed = False
        self.silent_s = 0.0

    def _report_loss(self, lost: int) -> None:
        amount = f"{lost} samples" if self.timed else "an unknown number of samples"
        cause = (
            "in an overflow; lower the sample rate, or enlarge its buffers with stream_args"
            if self._overflowed
            else "without reporting it; check its cable and the load on its link"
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
