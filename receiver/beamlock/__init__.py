"""A multi-user OFDM receiver for antenna arrays.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beamlock.config import Config, ConfigError, load_config, parse_config
    from beamlock.results import Frame, UserResult
    from beamlock.waveform.transmitter import Transmitter

# Loaded on first use, so that a subscriber or `--help` does not wait for Numba.
_HOMES = {
    "Config": "config",
    "ConfigError": "config",
    "Frame": "results",
    "Transmitter": "waveform.transmitter",
    "UserResult": "results",
    "load_config": "config",
    "parse_config": "config",
}

__all__ = [
    "Config",
    "ConfigError",
    "Frame",
    "Transmitter",
    "UserResult",
    "load_config",
    "parse_config",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'beamlock' has no attribute {name!r}")
    return getattr(import_module(f"beamlock.{_HOMES[name]}"), name)
