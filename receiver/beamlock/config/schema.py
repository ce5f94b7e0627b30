"""Every configuration key, with its default."""

from typing import Literal

import msgspec

Modulation = Literal["qpsk", "16qam", "64qam", "256qam"]

BITS_PER_SYMBOL: dict[Modulation, int] = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


class ConfigError(ValueError):
    """A configuration that cannot be used. The message names the key."""


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Waveform(Section, frozen=True):
    sample_rate_hz: float
    fft_size: int = 64
    cyclic_prefix: int = 9
    data_blocks: int = 13
    guard_carriers: int = 0
    dc_null: bool = False
    pilot_spacing: int = 0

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
    antennas: int
    geometry: Literal["ula", "unknown"] = "ula"
    spacing_wavelengths: float = 0.5
    calibration: str | None = None


class User(Section, frozen=True):
    id: int
    modulation: Modulation = "16qam"
    code: Literal["none", "conv"] = "none"


class Sync(Section, frozen=True):
    method: Literal["joint", "fs-beam", "fs-beam-ug"] = "joint"
    taps: int | None = None
    max_cfo: float = 0.5
    false_alarm_rate: float = 1e-10
    # The rest is for the paper's methods, with its defaults.
    angular_spread_deg: float = 5.0
    iterations: int = 5
    spatial_fft_size: int | None = None
    beam_threshold: float = 10.0
    critical_threshold: float = 2 / 3
    guard_interval_deg: float | None = None


class Config(Section, frozen=True):
    waveform: Waveform
    array: Array
    users: tuple[User, ...]
    sync: Sync = Sync()

    @property
    def taps(self) -> int:
        """The samples within which all paths of all users arrive."""
        return self.sync.taps or self.waveform.cyclic_prefix + 1
