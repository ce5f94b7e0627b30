"""What sets SoapySDR's modules apart, where a device cannot be asked. From their source code."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Module:
    overflow_advice: str = "enlarge its buffers with source.stream_args"
    restarts_on_overflow: bool = False
    """It starts its stream anew by itself: between two samples, with its digital mixer reset."""
    software_ticks: bool = False
    """Its timestamps count what reached the host, so they show no loss and align nothing."""


_UHD = Module("add num_recv_frames=512 to its entry in source.devices", restarts_on_overflow=True)
_LIME = Module('set source.stream_args = "bufferLength=4000000"')
_MORE_BUFFERS = 'set source.stream_args = "buffers=64"'
_RTL_SDR = Module(_MORE_BUFFERS, software_ticks=True)

# By `driver=`, or by the driver's key, which also comes through SoapyRemote.
_MODULES = {
    **dict.fromkeys(("uhd", "b200", "usrp2", "x300", "n3xx", "e3xx", "x4xx"), _UHD),
    **dict.fromkeys(("lime", "fx3", "ft601"), _LIME),
    **dict.fromkeys(("bladerf", "hackrf"), Module(_MORE_BUFFERS)),
    "rtlsdr": _RTL_SDR,
}


def parse_keywords(text: str) -> dict[str, str]:
    """`"key=value,key=value"` as a mapping."""
    pairs = (pair.partition("=") for pair in text.split(",") if pair.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


def module_of(arguments: str, driver_key: str) -> Module:
    names = (parse_keywords(arguments).get("driver", "").lower(), driver_key.lower())
    return next((_MODULES[name] for name in names if name in _MODULES), Module())
