"""From a TOML file or a mapping to a checked `Config`."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from beamlock.config.schema import Config, ConfigError


def load_config(path: str | Path) -> Config:
    """Read a TOML configuration."""
    return parse_config(tomllib.loads(Path(path).read_text()))


def parse_config(tables: Mapping[str, Any]) -> Config:
    """Check a configuration given as nested mappings, with the keys of the TOML file."""
    try:
        return msgspec.convert(tables, Config)
    except msgspec.ValidationError as error:
        raise ConfigError(str(error)) from None
