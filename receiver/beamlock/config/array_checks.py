"""What must hold between the keys of `[array]`."""

from collections.abc import Iterator

from beamlock.config.schema import Array, Config, ConfigError

_OWN_KEYS = {"uca": "radius_wavelengths", "ura": "columns", "custom": "positions_wavelengths"}
_EVENLY_SPACED = ("ula", "ura")
_PAPER_METHODS = ("fs-beam", "fs-beam-ug")


def check_array(config: Config) -> None:
    _check_shape(config.array)
    _check_reference(config)
    if config.sync.method in _PAPER_METHODS and config.array.geometry in _OWN_KEYS:
        raise ConfigError(
            f'sync.method = "{config.sync.method}" is for a line of antennas, not for '
            f'array.geometry = "{config.array.geometry}"; use sync.method = "joint"'
        )


def _check_shape(array: Array) -> None:
    for geometry, key in _OWN_KEYS.items():
        is_given = getattr(array, key) is not None
        if geometry == array.geometry and not is_given:
            raise ConfigError(f'array.geometry = "{geometry}" needs array.{key}')
        if is_given and array.geometry not in (geometry, "unknown"):
            raise ConfigError(
                f'array.{key} is for array.geometry = "{geometry}", not "{array.geometry}"'
            )
    if array.columns and array.antennas % array.columns:
        raise ConfigError(
            f"array.columns, {array.columns}, must divide array.antennas, {array.antennas}; "
            'for a panel with gaps use array.geometry = "custom"'
        )
    positions = array.positions_wavelengths
    if positions is not None and len(positions) != array.antennas:
        raise ConfigError(
            f"array.positions_wavelengths lists {len(positions)} places, but array.antennas is "
            f"{array.antennas}: give one [x, y, z] for each"
        )


def _check_reference(config: Config) -> None:
    array = config.array
    if (array.reference_user is None) != (array.reference_doa_deg is None):
        raise ConfigError("array.reference_user and array.reference_doa_deg go together")
    if array.reference_doa_deg is None:
        return
    if all(user.id != array.reference_user for user in config.users):
        raise ConfigError(
            f"array.reference_user is {array.reference_user}, but no entry of users has that id"
        )
    if array.geometry == "unknown":
        raise ConfigError(
            'array.reference_user needs the antennas\' places, but array.geometry is "unknown"'
        )
    if array.geometry in _EVENLY_SPACED and array.reference_doa_deg > 180:
        raise ConfigError(
            f'array.reference_doa_deg must be at most 180 with array.geometry = "{array.geometry}"'
            f", not {array.reference_doa_deg:g}"
        )


def array_cautions(array: Array) -> Iterator[str]:
    if array.geometry in _EVENLY_SPACED and array.antennas > 1 and array.spacing_wavelengths > 0.5:
        yield (
            f"array.spacing_wavelengths is {array.spacing_wavelengths:g}, above half a wave: "
            "angles are ambiguous, and users at two such angles look alike"
        )
