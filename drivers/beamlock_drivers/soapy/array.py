"""Several devices, opened and started together, read as one array."""

import contextlib
import logging
import threading
import time

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.backlog import Backlog
from beamlock_drivers.soapy.clocks import SECOND_NS, hardware_time_ns, setting_clocks
from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.joining import Joiner
from beamlock_drivers.soapy.library import RX
from beamlock_drivers.soapy.receiving import DeviceStream
from beamlock_drivers.soapy.tuning import prepare, tune, tune_together
from beamlock_drivers.soapy.wiring import for_each_antenna, wire
from beamlock_drivers.source import Chunk
from beamlock_drivers.throttle import ThrottledLog

_log = logging.getLogger(__name__)

_START_LEAD_S = 0.25  # for the command to reach every device, on a busy host too
_FIRST_SAMPLE_S = 1.0  # what a device may take over its first sample, the lead included
_RESTART_LEADS_S = (0.05, 0.2, 0.8)  # each is lost, so a longer one only after a shorter failed
_HUNG_S = 10.0  # a read that is this far past its timeout will not return


class RadioArray:
    """Lasts until the first `RadioError`. Its sample indices start at 0 or a little later."""

    def __init__(
        self, settings: SoapySettings, antennas: int, sample_rate_hz: float, *, timed_start: bool
    ) -> None:
        self.streams: list[DeviceStream] = []
        self._stall_timeout_s = settings.stall_timeout_s
        self._lock, self._news = threading.Lock(), threading.Event()
        self._start_ns: int | None = None
        self._restarts = 0  # since the last that brought samples
        self._restart_log = ThrottledLog(_log)
        with contextlib.ExitStack() as stack:
            devices = [
                stack.enter_context(contextlib.closing(Device(arguments, RX)))
                for arguments in settings.devices
            ]
            wiring = dict(zip(devices, wire(settings, devices, antennas), strict=True))
            self.rate_hz = _tune_all(wiring, settings, antennas, sample_rate_hz)
            with setting_clocks(devices, settings.time_source) as clocks_run:
                for device, used in wiring.items():
                    backlog = Backlog(self.rate_hz, len(used), self._lock, self._news)
                    channels = sorted(used)  # bladeRF takes no other order
                    stream = DeviceStream(device, channels, backlog, settings.stream_args)
                    self.streams.append(stream)
            if settings.timed_tuning:
                tune_together(wiring, settings)
            columns = [[used[channel] for channel in sorted(used)] for used in wiring.values()]
            self._joiner = Joiner(self.streams, columns, self._stall_timeout_s + _FIRST_SAMPLE_S)
            stack.callback(self._stop_reading)
            self._start(clocks_run=clocks_run, timed=timed_start)
            self.close = stack.pop_all().close

    @property
    def overflows(self) -> int:
        return self._joiner.overruns + sum(stream.overflows for stream in self.streams)

    @property
    def timeouts(self) -> int:
        return sum(stream.timeouts for stream in self.streams)

    def read(
        self, out: NDArray[np.complex64], out_ci16: NDArray[np.int16] | None, timeout_s: float
    ) -> Chunk | None:
        """The instants that every device holds. `fresh` marks a loss of unknown size."""
        deadline_s = time.monotonic() + timeout_s
        while True:
            self._news.clear()
            failed = [stream for stream in self.streams if stream.error]
            if any(stream.out_of_step for stream in self.streams) or (failed and self._restarts):
                self._restart()
                continue
            with self._lock:
                chunk = self._joiner.take(out, out_ci16)
            if chunk is not None:
                if self._restarts and (chunk.time_ns or 0) >= (self._start_ns or 0):
                    self._restarts = 0
                return chunk
            for stream in self.streams:
                if stream in failed and stream.error and not stream.backlog.pieces:
                    raise stream.error
                if time.monotonic() - stream.asked_at_s > self._stall_timeout_s + _HUNG_S:
                    raise RadioError(f"the driver of the radio {stream.device.name!r} hangs")
            if not self._news.wait(deadline_s - time.monotonic()):
                return None

    def _start(self, *, clocks_run: bool, timed: bool) -> None:
        ways: tuple[int | None, ...] = (None,)
        if clocks_run:
            now_ns = hardware_time_ns(self.streams[0].device)
            self._start_ns = now_ns + round(_START_LEAD_S * SECOND_NS)
            ways = (self._start_ns, None) if timed else (None, self._start_ns)
        else:
            self._joiner.count_time_from_start()
        started = [stream.device.activate(stream.handle, *ways) for stream in self.streams]
        for stream in self.streams:
            stream.guarded = len(self.streams) > 1 and None not in started
            stream.start(self._stall_timeout_s, _FIRST_SAMPLE_S)

    def _restart(self) -> None:
        """Stop all streams and start them at one instant. Nothing is retuned, so phases hold."""
        names = [stream.device.name for stream in self.streams if stream.out_of_step]
        self._stop_reading()
        if self._restarts == len(_RESTART_LEADS_S):
            raise RadioError("the radios cannot be brought back in step")
        if names:
            self._restart_log.warning(
                f"the radio {names[0]!r} fell out of step; starting all of them together again"
            )
        for stream in self.streams:
            stream.device.call("deactivateStream", stream.handle, 0, 0)
        for stream in self.streams:
            stream.drain()
        lead_s = _RESTART_LEADS_S[self._restarts]
        self._restarts += 1
        start_ns = hardware_time_ns(self.streams[0].device) + round(lead_s * SECOND_NS)
        if known := next((stream for stream in self.streams if stream.started), None):
            start_ns = known.instant_after(start_ns)
        self._start_ns = start_ns
        for stream in self.streams:
            with contextlib.suppress(RadioError):  # too late; its reader will say so
                stream.device.activate(stream.handle, start_ns)
        for stream in self.streams:
            stream.start(self._stall_timeout_s, lead_s)

    def _stop_reading(self) -> None:
        for stream in self.streams:
            stream.ask_to_stop()
        for stream in self.streams:
            stream.stop()


def _tune_all(
    wiring: dict[Device, dict[int, int]], settings: SoapySettings, antennas: int, rate_hz: float
) -> float:
    """Returns the sample rate that the devices really have."""
    gains_db = for_each_antenna(settings.gain_db, antennas, "gain_db", "gains")
    ports = for_each_antenna(settings.antenna_port, antennas, "antenna_port", "ports")
    actual_hz = rate_hz
    for device, used in wiring.items():
        prepare(device, settings)
        for channel, antenna in used.items():
            actual_hz = tune(
                device, channel, settings, rate_hz, port=ports[antenna], gain_db=gains_db[antenna]
            )
    return actual_hz
