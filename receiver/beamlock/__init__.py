"""A multi-user OFDM receiver for antenna arrays.

The names in `__all__` are the public API. Every submodule but `stages` and `theory` is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beamlock import stages, theory
    from beamlock.config import Config, ConfigError
    from beamlock.loading import load_config, parse_config
    from beamlock.messaging.messages import Channel, Packet, Scope, Status, Symbols, Telemetry
    from beamlock.messaging.subscriber import Subscriber
    from beamlock.phy.equalized import Equalized
    from beamlock.receiver import Receiver
    from beamlock.results import Frame, UserResult
    from beamlock.standards.native.transmitter import Transmitter

# Loaded on first use, so that a subscriber or `--help` does not wait for Numba.
_HOMES = {
    "Channel": "messaging.messages",
    "Config": "config",
    "ConfigError": "config",
    "Equalized": "phy.equalized",
    "Frame": "results",
    "Packet": "messaging.messages",
    "Receiver": "receiver",
    "Scope": "messaging.messages",
    "Status": "messaging.messages",
    "Subscriber": "messaging.subscriber",
    "Symbols": "messaging.messages",
    "Telemetry": "messaging.messages",
    "Transmitter": "standards.native.transmitter",
    "UserResult": "results",
    "load_config": "loading",
    "parse_config": "loading",
}

__all__ = [
    "Channel",
    "Config",
    "ConfigError",
    "Equalized",
    "Frame",
    "Packet",
    "Receiver",
    "Scope",
    "Status",
    "Subscriber",
    "Symbols",
    "Telemetry",
    "Transmitter",
    "UserResult",
    "load_config",
    "parse_config",
    "stages",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name in ("stages", "theory"):
        return import_module(f"beamlock.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'beamlock' has no attribute {name!r}")
    return getattr(import_module(f"beamlock.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
