"""The keys of a configuration's `[source]` table. Importing this loads neither NumPy nor ZeroMQ."""

import math
from typing import Annotated, Literal

import msgspec

# The configuration loader takes these from the folder of its file.
FilePath = Annotated[str, msgspec.Meta(extra={"path": True})]


class _Settings(
    msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind", kw_only=True
):
    swap_iq: bool | tuple[Annotated[int, msgspec.Meta(ge=0)], ...] = False
    """Exchange I and Q: on all antennas, or on those listed."""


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
    path: FilePath | Annotated[tuple[FilePath, ...], msgspec.Meta(min_length=1)]
    """A recording in any format, a folder, or a list of files that hold a channel each."""
    format: str | None = None
    """The datatype of bare samples."""
    planar: bool = False
    """A bare file holds all of one channel, then all of the next."""
    variable: str | None = None
    """Which array of a NumPy, MATLAB or HDF5 file holds the samples."""
    antenna_axis: Annotated[int, msgspec.Meta(ge=0, le=1)] | None = None
    """0 if that array has a row for each antenna, 1 if a column."""
    verify: bool = False
    """Check SigMF's hashes first."""
    ignore_datetime: bool = False
    """Take no gap or offset from the recording's times."""

    @property
    def paths(self) -> tuple[str, ...]:
        return self.path if isinstance(self.path, tuple) else (self.path,)


class SoapySettings(_Settings, frozen=True, tag="soapy"):
    devices: tuple[str, ...]
    center_frequency_hz: float
    gain_db: float | tuple[float, ...] | None = None
    """One for all, or one for each antenna."""
    channels: tuple[int, ...] | None = None
    """For each antenna its channel, counted through all the devices in order."""
    antenna_port: str | tuple[str, ...] | None = None
    """One for all, or one for each antenna."""
    bandwidth_hz: float | None = None
    clock_source: str | None = None
    time_source: str | None = None
    stream_args: str = ""
    stall_timeout_s: float = 2.0
    """A radio that gives no sample for this long is reopened."""
    timed_tuning: bool = False
    """Tune all channels at one instant, which gives some USRPs the same phases at every start."""
    lo_offset_hz: float = 0.0
    """How far above `center_frequency_hz` the local oscillator lies, and so its leak."""
    tune_args: str = ""
    device_settings: str = ""

    def __post_init__(self) -> None:
        if not self.devices:
            raise ValueError('devices is empty: name one, such as "driver=uhd"')
        if len(set(self.devices)) < len(self.devices):
            raise ValueError("devices names one device twice: tell them apart by serial=")
        if self.channels and len(set(self.channels)) < len(self.channels):
            raise ValueError("channels names one channel twice")
        for key in ("tune_args", "device_settings"):
            for pair in filter(str.strip, getattr(self, key).split(",")):
                if "=" not in pair:
                    raise ValueError(f'{key} holds {pair.strip()!r}: write "key=value,key=value"')
        if not math.isfinite(self.lo_offset_hz):
            raise ValueError(f"lo_offset_hz must be finite, not {self.lo_offset_hz}")
        for key in ("center_frequency_hz", "bandwidth_hz", "stall_timeout_s"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{key} must be above 0, not {value}")


SourceSettings = ZmqSettings | SigmfSettings | SoapySettings
