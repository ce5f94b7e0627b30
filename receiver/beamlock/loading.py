"""From a TOML file or a mapping to a `Config` that its standard has checked."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from beamlock.config import Config, ConfigError
from beamlock.config.checks import cautions, check
from beamlock.config.convert import choice, convert
from beamlock.config.schema import DEFAULT_STANDARD
from beamlock.config.toml_file import read_toml
from beamlock.standards import PACKAGES, describe, named
from beamlock.standards.description import Keys

log = logging.getLogger(__name__)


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
    name = _standard_in(tables)
    config = convert(tables, named(name).schema, None if folder is None else Path(folder))
    _refuse_foreign_keys(tables, name)
    config = settled(replace(config, waveform=replace(config.waveform, standard=name)))
    for caution in (*named(name).cautions(config), *cautions(config)):
        log.warning("%s", caution)
    return config


def settled(config: Config) -> Config:
    """`config` with what its standard fixes. Raises if its keys do not go together."""
    config = describe(config).settle(config)
    check(config)
    return config


def _standard_in(tables: object) -> str:
    """It decides how the rest is read, so `convert` has not yet refused tables of a wrong shape."""
    waveform = tables.get("waveform") if isinstance(tables, Mapping) else None
    if isinstance(waveform, Mapping) and "standard" in waveform:
        return str(choice(waveform["standard"], PACKAGES, "waveform.standard"))
    return DEFAULT_STANDARD


def _refuse_foreign_keys(tables: Mapping[str, Any], name: str) -> None:
    for key, _ in _given(tables, named(name).fixed_keys):
        raise ConfigError(
            f'{key} cannot be set with waveform.standard = "{name}", '
            "whose frames describe themselves; remove it"
        )
    for other in PACKAGES.keys() - {name}:
        for key, value in _given(tables, named(other).own_keys):
            if value is not None:
                raise ConfigError(f'{key} needs waveform.standard = "{other}"')


def _given(tables: Mapping[str, Any], keys: Keys) -> Iterator[tuple[str, Any]]:
    """Those of `keys` that `tables` hold: each one's full name, and its value."""
    entries = [(name, name, tables.get(name) or {}) for name in keys if name != "users"]
    entries += [("users", f"users[{index}]", user) for index, user in enumerate(tables["users"])]
    for name, prefix, table in entries:
        yield from ((f"{prefix}.{key}", table[key]) for key in keys.get(name, ()) if key in table)
