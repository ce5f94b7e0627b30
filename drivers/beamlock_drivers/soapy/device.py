"""One open SoapySDR device, and setting it up in either direction."""

import contextlib
import ctypes
import logging
import os
import time
from collections.abc import Sequence
from typing import Any

from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.soapy.library import HAS_TIME, NOT_SUPPORTED, load_library
from beamlock_drivers.source import InputError, same_rate

_log = logging.getLogger(__name__)

_LOCK_TIMEOUT_S = 2.0
_TUNING_TOLERANCE_HZ = 100.0


class RadioError(RuntimeError):
    """A radio failed in a way that opening it again may mend."""


class Device:
    """A device with one stream, in `direction`."""

    def __init__(self, arguments: str, direction: int) -> None:
        self.name = arguments
        self.direction = direction
        self.library = load_library()
        self.stream: int | None = None
        self.handle: int | None = self.library.SoapySDRDevice_makeStrArgs(os.fsencode(arguments))
        if not self.handle:
            reason = self._last_error()
            if reason.endswith("make() no match") and "driver=" in arguments:
                raise InputError(
                    f"SoapySDR has no module for {arguments!r}: install it (on Debian, "
                    "soapysdr-module-NAME), or add its folder to SOAPY_SDR_PLUGIN_PATH"
                )
            raise RadioError(f"cannot open the radio {arguments!r}: {reason}")

    def call(self, function: str, *arguments: object) -> Any:
        """Call `SoapySDRDevice_<function>` on this device."""
        encoded = [value.encode() if isinstance(value, str) else value for value in arguments]
        result = getattr(self.library, f"SoapySDRDevice_{function}")(self.handle, *encoded)
        if self.library.SoapySDRDevice_lastStatus():
            raise RadioError(f"the radio {self.name!r} failed in {function}: {self._last_error()}")
        return result

    def text(self, function: str, *arguments: object) -> str:
        pointer = self.call(function, *arguments)
        text = ctypes.string_at(pointer).decode(errors="replace")
        self.library.SoapySDR_free(pointer)
        return text

    def names(self, function: str, *arguments: object) -> list[str]:
        count = ctypes.c_size_t()
        strings = self.call(function, *arguments, count)
        names = [name.decode(errors="replace") for name in strings[: count.value]]
        self.library.SoapySDRStrings_clear(strings, count)
        return names

    def stream_error(self, code: int) -> RadioError:
        reason = self.library.SoapySDR_errToStr(code).decode()
        return RadioError(f"the radio {self.name!r} reports {reason}")

    def count_channels(self) -> int:
        return int(self.call("getNumChannels", self.direction))

    def choose_references(self, settings: SoapySettings) -> None:
        """Set the clock and time sources, and wait for the lock where a sensor shows it."""
        for key, kind in (("clock_source", "Clock"), ("time_source", "Time")):
            if (source := getattr(settings, key)) is not None:
                self._check_offered(key, source, self.names(f"list{kind}Sources"))
                self.call(f"set{kind}Source", source)
        if settings.clock_source in (None, "internal"):
            return
        if "ref_locked" in self.names("listSensors"):
            deadline_s = time.monotonic() + _LOCK_TIMEOUT_S
            while self.text("readSensor", "ref_locked") != "true":
                if time.monotonic() > deadline_s:
                    raise RadioError(
                        f"the radio {self.name!r} does not lock to clock_source "
                        f"{settings.clock_source!r}: check the reference and its cable"
                    )
                time.sleep(0.05)

    def tune(
        self, channel: int, settings: SoapySettings, sample_rate_hz: float, gain_db: float | None
    ) -> float:
        """Set one channel up, and return the sample rate that it really has."""
        where = (self.direction, channel)
        self.call("setSampleRate", *where, sample_rate_hz)
        actual_hz = float(self.call("getSampleRate", *where))
        if not same_rate(actual_hz, sample_rate_hz):
            raise InputError(
                f"waveform.sample_rate_hz is {sample_rate_hz:.10g}, but the radio {self.name!r} "
                f"runs at {actual_hz:.10g}: choose a rate that it has, for all radios"
            )
        if settings.antenna_port is not None:
            ports = self.names("listAntennas", *where)
            self._check_offered("antenna_port", settings.antenna_port, ports)
            self.call("setAntenna", *where, settings.antenna_port)
        if settings.bandwidth_hz is not None:
            self.call("setBandwidth", *where, settings.bandwidth_hz)
        self.call("setFrequency", *where, settings.center_frequency_hz, None)
        tuned_hz = self.call("getFrequency", *where)
        if abs(tuned_hz - settings.center_frequency_hz) > _TUNING_TOLERANCE_HZ:
            self._warn_differs(channel, "center_frequency_hz", tuned_hz)
        # An automatic gain would change within frames, and differently on each antenna.
        if self.call("hasGainMode", *where):
            self.call("setGainMode", *where, False)
        if gain_db is not None:
            self.call("setGain", *where, gain_db)
            if abs((actual_db := self.call("getGain", *where)) - gain_db) > 1:
                self._warn_differs(channel, "gain_db", actual_db)
        return actual_hz

    def set_up_stream(self, sample_format: str, channels: Sequence[int], arguments: str) -> None:
        numbers = (ctypes.c_size_t * len(channels))(*channels)
        options = self.library.SoapySDRKwargs_fromString(arguments.encode())
        try:
            self.stream = self.call(
                "setupStream", self.direction, sample_format, numbers, len(channels), options
            )
        finally:
            self.library.SoapySDRKwargs_clear(options)

    def activate(self, time_ns: int | None = None) -> None:
        """Start the stream: at `time_ns` if given and the device can, or else at once."""
        code = NOT_SUPPORTED
        if time_ns is not None:
            code = self.call("activateStream", self.stream, HAS_TIME, time_ns, 0)
        if code == NOT_SUPPORTED:
            code = self.call("activateStream", self.stream, 0, 0, 0)
        if code:
            raise self.stream_error(code)

    def close(self) -> None:
        """Never fails: the device may be gone already."""
        if self.stream:
            with contextlib.suppress(RadioError):
                self.call("deactivateStream", self.stream, 0, 0)
            with contextlib.suppress(RadioError):
                self.call("closeStream", self.stream)
        if self.handle:
            self.library.SoapySDRDevice_unmake(self.handle)
        self.stream = self.handle = None

    def _check_offered(self, key: str, value: str, offered: list[str]) -> None:
        if value not in offered:
            remedy = f"use {' or '.join(map(repr, offered))}" if offered else "leave it out"
            raise InputError(f"the radio {self.name!r} has no {key} {value!r}: {remedy}")

    def _warn_differs(self, channel: int, key: str, actual: float) -> None:
        _log.warning("channel %d of %r took %s as %.10g", channel, self.name, key, actual)

    def _last_error(self) -> str:
        return " ".join(self.library.SoapySDRDevice_lastError().decode(errors="replace").split())
