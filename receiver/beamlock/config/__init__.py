"""The configuration's keys, and the checks that hold under every standard."""

from beamlock.config.schema import Array, Config, ConfigError, Sync, User, Waveform

__all__ = ["Array", "Config", "ConfigError", "Sync", "User", "Waveform"]
