"""One open SoapySDR device, and its streams."""

import contextlib
import ctypes
import os
from collections.abc import Iterator, Sequence
from typing import Any

from beamlock_drivers.soapy.library import HAS_TIME, Kwargs, load_library
from beamlock_drivers.soapy.modules import module_of
from beamlock_drivers.source import InputError


class RadioError(RuntimeError):
    """A radio failed in a way that opening it again may mend."""


class Device:
    """A device that is used in `direction`."""

    def __init__(self, arguments: str, direction: int) -> None:
        self.name = arguments
        self.direction = direction
        self.library = load_library()
        self._streams: list[int] = []
        self.handle: int | None = self.library.SoapySDRDevice_makeStrArgs(os.fsencode(arguments))
        if not self.handle:
            reason = self._last_error()
            if reason.endswith("make() no match") and "driver=" in arguments:
                raise InputError(
                    f"SoapySDR has no module for {arguments!r}: install it (on Debian, "
                    "soapysdr-module-NAME), or add its folder to SOAPY_SDR_PLUGIN_PATH"
                )
            raise RadioError(f"cannot open the radio {arguments!r}: {reason}")
        try:
            self.module = module_of(arguments, self.text("getDriverKey"))
        except RadioError:
            self.close()
            raise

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

    @contextlib.contextmanager
    def keywords(self, text: str) -> Iterator[Kwargs]:
        """`"key=value,key=value"` as the library takes it."""
        keywords = self.library.SoapySDRKwargs_fromString(text.encode())
        try:
            yield keywords
        finally:
            self.library.SoapySDRKwargs_clear(keywords)

    def open_stream(
        self, direction: int, sample_format: str, channels: Sequence[int], arguments: str = ""
    ) -> int:
        numbers = (ctypes.c_size_t * len(channels))(*channels)
        with self.keywords(arguments) as options:
            stream = self.call(
                "setupStream", direction, sample_format, numbers, len(channels), options
            )
        self._streams.append(stream)
        return int(stream)

    def activate(self, stream: int, *times_ns: int | None) -> int | None:
        """Start at the first of `times_ns` that the device takes, and return it. None is at once.

        UHD refuses an untimed start of several channels, and most others refuse a timed one.
        """
        for time_ns in times_ns:
            flags = 0 if time_ns is None else HAS_TIME
            try:
                if not (code := self.call("activateStream", stream, flags, time_ns or 0, 0)):
                    return time_ns
                raise self.stream_error(code)
            except RadioError:
                if time_ns is times_ns[-1]:
                    raise
        raise ValueError("no way to start was given")

    def close(self) -> None:
        """Never fails: the device may be gone already."""
        while self._streams:
            stream = self._streams.pop()
            with contextlib.suppress(RadioError):
                self.call("deactivateStream", stream, 0, 0)
            with contextlib.suppress(RadioError):
                self.call("closeStream", stream)
        if self.handle:
            self.library.SoapySDRDevice_unmake(self.handle)
        self.handle = None

    def _last_error(self) -> str:
        return " ".join(self.library.SoapySDRDevice_lastError().decode(errors="replace").split())
