"""Several devices, opened and started together, read as one array."""

import contextlib
import time

import numpy as np
from numpy.typing import NDArray

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.clocks import hardware_time_ns, set_clocks
from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.library import RX
from beamlock_drivers.soapy.receiving import DeviceStream
from beamlock_drivers.source import Chunk, InputError

_START_LEAD_S = 0.25
# LimeSDR discards what it has read of one channel if the next times out, so never poll.
_SHORTEST_READ_S = 0.05


class RadioArray:
    """Lasts until the first `RadioError`. Its sample indices start at 0 or a little later."""

    def __init__(
        self, settings: SoapySettings, antennas: int, sample_rate_hz: float, *, timed_start: bool
    ) -> None:
        self.streams: list[DeviceStream] = []
        self._stall_timeout_s = settings.stall_timeout_s
        self._aligned = False
        with contextlib.ExitStack() as stack:
            devices = [
                stack.enter_context(contextlib.closing(Device(arguments, RX)))
                for arguments in settings.devices
            ]
            gains_db = _gains_db(settings, antennas)
            for device, wiring in zip(devices, _wire(settings, devices, antennas), strict=True):
                device.choose_references(settings)
                for channel, antenna in wiring.items():
                    self.rate_hz = device.tune(channel, settings, sample_rate_hz, gains_db[antenna])
                self.streams.append(
                    DeviceStream(device, wiring, self.rate_hz, settings.stream_args)
                )
            start_ns = None
            if set_clocks(devices, settings.time_source) and timed_start:
                start_ns = hardware_time_ns(devices[0]) + round(_START_LEAD_S * 1e9)
            for stream in self.streams:
                stream.device.activate(start_ns)
            self.close = stack.pop_all().close

    def read(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | None:
        """The instants that every device holds. `fresh` marks a loss of unknown size."""
        deadline_s = time.monotonic() + timeout_s
        while not self._line_up(deadline_s):
            if time.monotonic() >= deadline_s:
                return None
        lead = self.streams[0]
        first = lead.first
        count = min(len(out), *(stream.end - first for stream in self.streams))
        fresh = any(stream.broken for stream in self.streams)
        for stream in self.streams:
            stream.take(out[:count])
            stream.broken = False
        return Chunk(first, count, fresh, lead.time_ns(first) if lead.timed else None)

    def _line_up(self, deadline_s: float) -> bool:
        """Whether all devices now hold samples from the same instant on."""
        for stream in self.streams:
            if stream.first == stream.end:
                stream.fill(max(_SHORTEST_READ_S, deadline_s - time.monotonic()))
            if stream.first == stream.end:
                if stream.silent_s > self._stall_timeout_s + (0 if stream.started else 1):
                    raise RadioError(
                        f"the radio {stream.device.name!r} has given no sample "
                        f"for {self._stall_timeout_s:g} s"
                    )
                return False
        if not self._aligned:
            self._align()
        first = max(stream.first for stream in self.streams)
        for stream in self.streams:
            stream.first = min(first, stream.end)
        return all(stream.first < stream.end for stream in self.streams)

    def _align(self) -> None:
        self._aligned = True
        if not all(stream.timed for stream in self.streams):
            return
        starts_ns = [stream.time_ns(stream.first) for stream in self.streams]
        for stream, start_ns in zip(self.streams, starts_ns, strict=True):
            lag_s = (start_ns - min(starts_ns)) / 1e9
            if lag_s > self._stall_timeout_s + 1:
                raise RadioError(f"the radio {stream.device.name!r} is {lag_s:.3g} s ahead")
            stream.shift(round(lag_s * self.rate_hz))


def _gains_db(settings: SoapySettings, antennas: int) -> tuple[float | None, ...]:
    if not isinstance(settings.gain_db, tuple):
        return (settings.gain_db,) * antennas
    if len(settings.gain_db) != antennas:
        raise InputError(
            f"source.gain_db lists {len(settings.gain_db)} gains, but array.antennas is {antennas}"
        )
    return settings.gain_db


def _wire(settings: SoapySettings, devices: list[Device], antennas: int) -> list[dict[int, int]]:
    """For each device, the antenna on each channel that is used."""
    sockets = [
        (index, channel)
        for index, device in enumerate(devices)
        for channel in range(device.count_channels())
    ]
    chosen = range(len(sockets)) if settings.channels is None else settings.channels
    if len(chosen) != antennas:
        offer = "the radios have" if settings.channels is None else "source.channels lists"
        raise InputError(
            f"array.antennas is {antennas}, but {offer} {len(chosen)} channels: "
            "list one for each antenna in source.channels"
        )
    wiring: list[dict[int, int]] = [{} for _ in devices]
    for antenna, number in enumerate(chosen):
        if not 0 <= number < len(sockets):
            raise InputError(
                f"source.channels lists {number}, but the radios have 0 to {len(sockets) - 1}"
            )
        index, channel = sockets[number]
        wiring[index][channel] = antenna
    for device, used in zip(devices, wiring, strict=True):
        if not used:
            raise InputError(f"no channel of {device.name!r} is used: drop it from source.devices")
    return wiring
