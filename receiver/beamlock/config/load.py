"""From a TOML file or a mapping to a checked `Config`."""

import logging
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from beamlock.config.checks import cautions, check
from beamlock.config.convert import convert
from beamlock.config.limits import MAX_FILE_BYTES
from beamlock.config.schema import Config, ConfigError
from beamlock_drivers.text import decode_text

log = logging.getLogger(__name__)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in whatever encoding an editor saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the configuration {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"{path} is over {MAX_FILE_BYTES:,} bytes; is it the configuration?")
    try:
        return tomllib.loads(decode_text(data))
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply to be a configuration") from None
    except ValueError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None


def load_config(path: str | Path) -> Config:
    """Read a TOML configuration. The paths in it are relative to the file."""
    path = Path(path)
    tables = read_toml(path)
    try:
        return parse_config(tables, folder=path.absolute().parent)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def parse_config(tables: Mapping[str, Any], *, folder: str | Path | None = None) -> Config:
    """Check a configuration given as nested mappings, with the keys of the TOML file.

    The paths in it are relative to `folder`, or else to the working directory.
    """
    config = convert(tables, Config, None if folder is None else Path(folder))
    check(config)
    for caution in cautions(config):
        log.warning("%s", caution)
    return config
