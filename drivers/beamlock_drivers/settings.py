"""The keys of a configuration's `[source]` table. Importing this loads neither NumPy nor ZeroMQ."""

import math
from typing import Annotated, Literal

import msgspec

# The configuration loader takes these from the folder of its file.
FilePath = Annotated[str, msgspec.Meta(extra={"path": True})]


class _Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    pass


class ZmqSettings(_Settings, frozen=True, tag="zmq"):
    endpoint: str = "tcp://127.0.0.1:5555"
    socket: Literal["pull", "sub"] = "pull"
    framing: Literal["beamlock", "raw", "gnuradio"] = "beamlock"
    keep_running: bool = False
    server_key: FilePath | None = None
    """The sender's public key file. It turns CurveZMQ on."""
    secret_key: FilePath | None = None
    """This receiver's secret key file."""

    def __post_init__(self) -> None:
        if (self.server_key is None) != (self.secret_key is None):
            raise ValueError("server_key and secret_key go together: set both or neither")


class SigmfSettings(_Settings, frozen=True, tag="sigmf"):
    path: FilePath
    format: str | None = None
    """The SigMF datatype of a file that has no metadata."""


class SoapySettings(_Settings, frozen=True, tag="soapy"):
    devices: tuple[str, ...]
    center_frequency_hz: float
    gain_db: float | tuple[float, ...] | None = None
    """One for all, or one for each antenna."""
    channels: tuple[int, ...] | None = None
    """For each antenna its channel, counted through all the devices in order."""
    antenna_port: str | None = None
    bandwidth_hz: float | None = None
    clock_source: str | None = None
    time_source: str | None = None
    stream_args: str = ""
    stall_timeout_s: float = 2.0
    """A radio that gives no sample for this long is reopened."""

    def __post_init__(self) -> None:
        if not self.devices:
            raise ValueError('devices is empty: name one, such as "driver=uhd"')
        if len(set(self.devices)) < len(self.devices):
            raise ValueError("devices names one device twice: tell them apart by serial=")
        if self.channels and len(set(self.channels)) < len(self.channels):
            raise ValueError("channels names one channel twice")
        for key in ("center_frequency_hz", "bandwidth_hz", "stall_timeout_s"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{key} must be above 0, not {value}")


SourceSettings = ZmqSettings | SigmfSettings | SoapySettings
