"""SoapySDR's C API, by ctypes: unlike its own Python binding, this works in any environment."""

import atexit
import ctypes
import ctypes.util
import functools
import logging
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t
from ctypes import c_void_p as Handle
from typing import Any

from beamlock_drivers.source import InputError
from beamlock_drivers.throttle import ThrottledLog

_log = logging.getLogger(__name__)

TX, RX = 0, 1
END_BURST, HAS_TIME = 1 << 1, 1 << 2
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)

_FILE_NAMES = ("libSoapySDR.so.0.8", "libSoapySDR.so.0.8-3")
_WARNING_LEVEL, _STREAM_INDICATOR_LEVEL = 4, 9


class Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("vals", POINTER(c_char_p)))


class Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


_CHANNEL = (Handle, c_int, c_size_t)  # device, direction, channel
_LENGTH = POINTER(c_size_t)
_STRINGS = POINTER(c_char_p)
_BUFFERS = (Handle, Handle, POINTER(Handle), c_size_t, POINTER(c_int))

# The result's type, then the arguments'. A string that we must free is a Handle.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "_errToStr": (c_char_p, c_int),
    "_free": (None, Handle),
    "_registerLogHandler": (None, Handle),
    "Strings_clear": (None, POINTER(_STRINGS), c_size_t),
    "Kwargs_fromString": (Kwargs, c_char_p),
    "Kwargs_clear": (None, POINTER(Kwargs)),
    "KwargsList_clear": (None, POINTER(Kwargs), c_size_t),
    "Device_lastStatus": (c_int,),
    "Device_lastError": (c_char_p,),
    "Device_enumerateStrArgs": (POINTER(Kwargs), c_char_p, _LENGTH),
    "Device_makeStrArgs": (Handle, c_char_p),
    "Device_unmake": (c_int, Handle),
    "Device_getDriverKey": (Handle, Handle),
    "Device_writeSetting": (c_int, Handle, c_char_p, c_char_p),
    "Device_getNumChannels": (c_size_t, Handle, c_int),
    "Device_setSampleRate": (c_int, *_CHANNEL, c_double),
    "Device_getSampleRate": (c_double, *_CHANNEL),
    "Device_setFrequency": (c_int, *_CHANNEL, c_double, POINTER(Kwargs)),
    "Device_getFrequency": (c_double, *_CHANNEL),
    "Device_listFrequencies": (_STRINGS, *_CHANNEL, _LENGTH),
    "Device_setFrequencyComponent": (c_int, *_CHANNEL, c_char_p, c_double, POINTER(Kwargs)),
    "Device_getFrequencyComponent": (c_double, *_CHANNEL, c_char_p),
    "Device_setBandwidth": (c_int, *_CHANNEL, c_double),
    "Device_hasGainMode": (c_bool, *_CHANNEL),
    "Device_setGainMode": (c_int, *_CHANNEL, c_bool),
    "Device_setGain": (c_int, *_CHANNEL, c_double),
    "Device_getGain": (c_double, *_CHANNEL),
    "Device_getGainRange": (Range, *_CHANNEL),
    "Device_listAntennas": (_STRINGS, *_CHANNEL, _LENGTH),
    "Device_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "Device_listClockSources": (_STRINGS, Handle, _LENGTH),
    "Device_setClockSource": (c_int, Handle, c_char_p),
    "Device_listTimeSources": (_STRINGS, Handle, _LENGTH),
    "Device_setTimeSource": (c_int, Handle, c_char_p),
    "Device_listSensors": (_STRINGS, Handle, _LENGTH),
    "Device_readSensor": (Handle, Handle, c_char_p),
    "Device_hasHardwareTime": (c_bool, Handle, c_char_p),
    "Device_getHardwareTime": (c_longlong, Handle, c_char_p),
    "Device_setHardwareTime": (c_int, Handle, c_longlong, c_char_p),
    "Device_getStreamFormats": (_STRINGS, *_CHANNEL, _LENGTH),
    "Device_getNativeStreamFormat": (Handle, *_CHANNEL, POINTER(c_double)),
    "Device_setupStream": (Handle, Handle, c_int, c_char_p, _LENGTH, c_size_t, POINTER(Kwargs)),
    "Device_getStreamMTU": (c_size_t, Handle, Handle),
    "Device_closeStream": (c_int, Handle, Handle),
    "Device_activateStream": (c_int, Handle, Handle, c_int, c_longlong, c_size_t),
    "Device_deactivateStream": (c_int, Handle, Handle, c_int, c_longlong),
    "Device_readStream": (c_int, *_BUFFERS, POINTER(c_longlong), c_long),
    "Device_writeStream": (c_int, *_BUFFERS, c_longlong, c_long),
    "Device_readStreamStatus": (
        *(c_int, Handle, Handle, _LENGTH),
        *(POINTER(c_int), POINTER(c_longlong), c_long),
    ),
}

_driver_warnings = ThrottledLog(_log, interval_s=1)


@ctypes.CFUNCTYPE(None, c_int, c_char_p)  # type: ignore[untyped-decorator]
def _forward_log(level: int, message: bytes) -> None:
    text = message.decode(errors="replace").strip()
    if level <= _WARNING_LEVEL:
        _driver_warnings.warning(f"SoapySDR: {text}")
    elif level != _STREAM_INDICATOR_LEVEL:
        _log.debug("SoapySDR: %s", text)


def _open_library() -> ctypes.CDLL:
    for name in _FILE_NAMES:
        try:
            return ctypes.CDLL(name)
        except OSError:
            continue
    if found := ctypes.util.find_library("SoapySDR"):
        return ctypes.CDLL(found)
    raise InputError(
        "radios need the SoapySDR library, which is not installed. On Debian or Ubuntu:\n"
        "apt install --no-install-recommends libsoapysdr0.8 soapysdr-module-uhd (or your radio's)"
    )


@functools.cache
def load_library() -> ctypes.CDLL:
    library = _open_library()
    library.SoapySDR_getABIVersion.restype = c_char_p
    version = library.SoapySDR_getABIVersion().decode()
    if not version.startswith("0.8"):  # setupStream differs in 0.7, and would crash
        raise InputError(f"SoapySDR {version} is installed, but radios need 0.8: install that")
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"SoapySDR{name}")
        function.restype, function.argtypes = result, arguments
    library.SoapySDR_registerLogHandler(ctypes.cast(_forward_log, Handle))
    # A driver may log while it is unloaded, when Python has already gone.
    atexit.register(library.SoapySDR_registerLogHandler, None)
    return library


def find_devices(arguments: str = "") -> list[dict[str, str]]:
    """The devices that match `arguments`. Without a `driver=`, every module goes looking."""
    library = load_library()
    count = c_size_t()
    found = library.SoapySDRDevice_enumerateStrArgs(arguments.encode(), count)
    try:
        return [
            {
                entry.keys[i].decode(errors="replace"): entry.vals[i].decode(errors="replace")
                for i in range(entry.size)
            }
            for entry in found[: count.value]
        ]
    finally:
        library.SoapySDRKwargsList_clear(found, count)
