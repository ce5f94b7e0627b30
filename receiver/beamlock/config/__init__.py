"""The TOML configuration: its keys, and reading it."""

from beamlock.config.load import load_config, parse_config
from beamlock.config.schema import Array, Config, ConfigError, Sync, User, Waveform

__all__ = [
    "Array",
    "Config",
    "ConfigError",
    "Sync",
    "User",
    "Waveform",
    "load_config",
    "parse_config",
]
