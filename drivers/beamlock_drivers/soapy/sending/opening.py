"""From settings to the kind of sink that the radio allows."""

import contextlib
import ctypes
import logging
import threading
import time

import numpy as np

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.clocks import (
    clock_runs,
    hardware_time_ns,
    has_shared_time,
    setting_clocks,
)
from beamlock_drivers.soapy.device import Device, RadioError
from beamlock_drivers.soapy.library import OVERFLOW, RX, TX
from beamlock_drivers.soapy.sending.sink import Sink, TransmitStream
from beamlock_drivers.soapy.sending.streamed import StreamedSink
from beamlock_drivers.soapy.sending.timed import TimedSink
from beamlock_drivers.soapy.tuning import prepare, tune
from beamlock_drivers.soapy.wiring import for_each_antenna
from beamlock_drivers.source import InputError

_log = logging.getLogger(__name__)

_FIRST_TICK_S = 2.0  # for a receive stream that has just started to move the clock
_DISCARD_SAMPLES = 1 << 15
_DISCARD_TIMEOUT_S = 0.1


def open_sink(settings: SoapySettings, *, sample_rate_hz: float) -> Sink:
    """Uses the first of the settings' `devices` and `channels`."""
    with contextlib.ExitStack() as stack:
        device = stack.enter_context(contextlib.closing(Device(settings.devices[0], TX)))
        channel = settings.channels[0] if settings.channels else 0
        rate_hz = _tune(device, channel, settings, sample_rate_hz)
        with setting_clocks([device], settings.time_source) as timed:
            stream = TransmitStream(device, channel, settings.stream_args, rate_hz)
        receiving = None
        if not timed and device.call("hasHardwareTime", "") and device.call("getNumChannels", RX):
            receiving = _open_receive_side(device, settings)
        device.activate(stream.handle, None)
        epoch_ns = 0
        if receiving is not None:
            device.activate(receiving, None)
            stack.enter_context(contextlib.closing(_Discarder(device, receiving)))
            timed = _await_clock(device)
            epoch_ns = time.time_ns() - hardware_time_ns(device)
        if not (timed and has_shared_time(settings.time_source)):
            _log.info(
                "%r follows no PPS, so its bursts keep their interval but not their time: "
                'that matters only with sync.timing = "common"',
                device.name,
            )
        closer = contextlib.ExitStack()
        sink: Sink
        if timed:
            sink = TimedSink(stream, epoch_ns, settings.stall_timeout_s, closer.close)
        else:
            sink = StreamedSink(stream, settings.stall_timeout_s, closer.close)
        closer.push(stack.pop_all())
        return sink


def _tune(device: Device, channel: int, settings: SoapySettings, sample_rate_hz: float) -> float:
    if not 0 <= channel < device.count_channels():
        raise InputError(f"the radio {device.name!r} has no transmit channel {channel}")
    prepare(device, settings)
    # A LimeSDR and a bladeRF convert every time at the receive rate. A USRP does not need it.
    if device.call("hasHardwareTime", "") and not device.call("hasHardwareTime", "PPS"):
        with contextlib.suppress(RadioError):
            device.call("setSampleRate", RX, 0, sample_rate_hz)
    (port,) = for_each_antenna(settings.antenna_port, 1, "antenna_port", "ports")
    (gain_db,) = for_each_antenna(settings.gain_db, 1, "gain_db", "gains")
    return tune(device, channel, settings, sample_rate_hz, port=port, gain_db=gain_db)


def _open_receive_side(device: Device, settings: SoapySettings) -> int:
    """For a clock that only the timestamps of received samples move."""
    # LimeSuite calibrates each stream that starts, which fails on a receiver that is not tuned.
    device.call("setFrequency", RX, 0, settings.center_frequency_hz, None)
    return device.open_stream(RX, "CF32", [0])


def _await_clock(device: Device) -> bool:
    deadline_s = time.monotonic() + _FIRST_TICK_S
    while time.monotonic() < deadline_s:
        if clock_runs(device):
            return True
    return False


class _Discarder:
    """Reads a receive stream and throws it away, so that the driver keeps receiving."""

    def __init__(self, device: Device, stream: int) -> None:
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(device, stream), daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _run(self, device: Device, stream: int) -> None:
        samples = np.empty(_DISCARD_SAMPLES, np.complex64)
        buffers = (ctypes.c_void_p * 1)(samples.ctypes.data)
        while not self._closing.is_set():
            count = device.library.SoapySDRDevice_readStream(
                *(device.handle, stream, buffers, samples.size),
                *(ctypes.c_int(), ctypes.c_longlong(), round(_DISCARD_TIMEOUT_S * 1e6)),
            )
            if count <= 0 and count != OVERFLOW:
                self._closing.wait(_DISCARD_TIMEOUT_S / 10)
