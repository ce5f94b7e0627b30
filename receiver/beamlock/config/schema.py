"""Every configuration key, with its default and its range."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from beamlock.config import limits
from beamlock_drivers.settings import FilePath, SourceSettings

Modulation = Literal["qpsk", "16qam", "64qam", "256qam"]
Positive = Annotated[float, Meta(gt=0)]
Count = Annotated[int, Meta(ge=0)]
Coordinate = Annotated[float, Meta(ge=-1e4, le=1e4)]
Position = Annotated[tuple[Coordinate, ...], Meta(min_length=3, max_length=3)]

DEFAULT_STANDARD = "beamlock"
METHODS = ("joint", "fs-beam", "fs-beam-ug", "reference")
BITS_PER_SYMBOL: dict[Modulation, int] = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


class ConfigError(ValueError):
    """A configuration that cannot be used. The message names the key."""


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the file, which takes no unknown key."""


class Waveform(Section, frozen=True):
    """`[waveform]`: the standard, the sample rate and the shape of a frame."""

    sample_rate_hz: Annotated[float, Meta(ge=1, le=1e12)]
    fft_size: Annotated[int, Meta(ge=32, le=4096)] = 64
    cyclic_prefix: Count = 9
    data_blocks: Annotated[int, Meta(ge=1, le=limits.MAX_DATA_BLOCKS)] = 13
    guard_carriers: Count = 0
    dc_null: bool = False
    pilot_spacing: Annotated[int, Meta(ge=0, le=65_536)] = 0
    standard: str = DEFAULT_STANDARD
    """A name in `standards.PACKAGES`."""

    @property
    def block_samples(self) -> int:
        return self.fft_size + self.cyclic_prefix

    @property
    def frame_samples(self) -> int:
        return (1 + self.data_blocks) * self.block_samples

    @property
    def carrier_spacing_hz(self) -> float:
        return self.sample_rate_hz / self.fft_size


class Array(Section, frozen=True):
    """`[array]`: where the antennas stand, and how they are calibrated."""

    antennas: Annotated[int, Meta(ge=1, le=limits.MAX_ANTENNAS)]
    geometry: Literal["ula", "uca", "ura", "custom", "unknown"] = "ula"
    spacing_wavelengths: Annotated[float, Meta(gt=0, le=100)] = 0.5
    calibration: FilePath | None = None
    radius_wavelengths: Annotated[float, Meta(gt=0, le=100)] | None = None
    columns: Annotated[int, Meta(ge=1, le=limits.MAX_ANTENNAS)] | None = None
    positions_wavelengths: tuple[Position, ...] | None = None
    reference_user: Annotated[int, Meta(ge=0, le=65_535)] | None = None
    reference_doa_deg: Annotated[float, Meta(ge=0, le=360)] | None = None
    reference_elevation_deg: Annotated[float, Meta(ge=-90, le=90)] = 0.0


class User(Section, frozen=True):
    """One entry of `[[users]]`: a transmitter, and how it sends."""

    id: Annotated[int, Meta(ge=0, le=65_535)]
    modulation: Modulation = "16qam"
    code: Literal["none", "conv", "ldpc"] = "none"
    code_rate: Literal["1/2", "2/3", "3/4", "5/6"] | None = None
    """Only with `ldpc`, whose default is 1/2."""
    address: str | None = None


class Sync(Section, frozen=True):
    """`[sync]`: how frames are found, and their users told apart."""

    method: str = "joint"
    taps: Annotated[int, Meta(ge=1)] | None = None
    max_cfo: Annotated[float, Meta(ge=0)] = 0.5
    false_alarm_rate: Annotated[float, Meta(ge=1e-30, le=0.01)] = 1e-10
    # The rest is for the paper's methods, with its defaults.
    angular_spread_deg: Annotated[float, Meta(ge=0, le=90)] = 5.0
    iterations: Annotated[int, Meta(ge=1, le=100)] = 5
    spatial_fft_size: Annotated[int, Meta(ge=1, le=16_384)] | None = None
    beam_threshold: Annotated[float, Meta(ge=0)] = 10.0
    critical_threshold: Annotated[float, Meta(ge=0)] = 2 / 3
    guard_interval_deg: Annotated[float, Meta(ge=0, le=180)] | None = None
    # For all methods again. They come last so that the others keep their positions.
    timing: Literal["any", "common"] = "any"
    effort: Annotated[float, Meta(ge=0, le=1000)] = 1.0


class Publish(Section, frozen=True):
    """`[publish]`: where results go, and which of them."""

    endpoint: str = "tcp://127.0.0.1:5556"
    symbols: bool = False
    wait_for_subscribers: Annotated[int, Meta(ge=0, le=1000)] = 0
    log: FilePath | None = None
    secret_key: FilePath | None = None
    allowed_clients: tuple[FilePath, ...] = ()
    channels: bool = False
    paths: bool = False


class Workers(Section, frozen=True):
    """`[workers]`: the processes that decode, and their limits."""

    count: Annotated[int, Meta(ge=1, le=limits.MAX_WORKERS)] | None = None
    timeout_s: Positive | None = None
    buffer_mb: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    deadline_ms: Annotated[float, Meta(ge=0)] = 50.0


class Metrics(Section, frozen=True):
    """`[metrics]`: where Prometheus can read the daemon's counters."""

    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    host: Annotated[str, Meta(min_length=1)] = "127.0.0.1"


class Config(Section, frozen=True):
    """A whole set-up. `load_config` and `parse_config` make one, and check it."""

    waveform: Waveform
    array: Array
    users: Annotated[tuple[User, ...], Meta(min_length=1, max_length=limits.MAX_USERS)]
    sync: Sync = Sync()
    source: SourceSettings | None = None
    publish: Publish = Publish()
    workers: Workers = Workers()
    metrics: Metrics = Metrics()

    @property
    def needs_channels(self) -> bool:
        """Whether each frame's channels must be fitted."""
        return self.publish.channels or self.publish.paths or self.array.reference_user is not None

    @property
    def taps(self) -> int:
        """The samples within which all paths of all users arrive."""
        return self.sync.taps or self.waveform.cyclic_prefix + 1
