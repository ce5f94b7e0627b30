"""What `waveform.standard = "802.11"` fixes, refuses and requires."""

import re
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from beamlock.config.schema import Config, ConfigError

ANY_ADDRESS = "any"
FIXED_KEYS = {
    "waveform": (
        *("fft_size", "cyclic_prefix", "data_blocks"),
        *("guard_carriers", "dc_null", "pilot_spacing"),
    ),
    "users": ("modulation", "code", "code_rate"),
}
"""The standard, or each frame's header, decides these."""

# Frames differ in length. What needs one length for them, as the simulator does, gets 200 µs.
_TYPICAL_SYMBOLS = 49
_SAMPLE_RATES_HZ = (20e6, 10e6, 5e6)
_ADDRESS = re.compile(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}")


def settle_standard(config: Config, tables: Mapping[str, Any]) -> Config:
    """Check the keys that depend on the standard, as `tables` gave them, and fill in 802.11's."""
    if config.waveform.standard != "802.11":
        for index, user in enumerate(config.users):
            if user.address is not None:
                raise ConfigError(f'users[{index}].address needs waveform.standard = "802.11"')
        return config
    _refuse_fixed("waveform", tables["waveform"], FIXED_KEYS["waveform"])
    for index, table in enumerate(tables["users"]):
        _refuse_fixed(f"users[{index}]", table, FIXED_KEYS["users"])
    if config.waveform.sample_rate_hz not in _SAMPLE_RATES_HZ:
        raise ConfigError(
            "waveform.sample_rate_hz must be the 802.11 channel's width, 20e6, 10e6 or 5e6, "
            f"not {config.waveform.sample_rate_hz:g}"
        )
    if config.sync.method != "joint":
        raise ConfigError(f'sync.method = "{config.sync.method}" cannot receive 802.11; remove it')
    addresses: list[str] = []
    for index, user in enumerate(config.users):
        addresses.append(_address(f"users[{index}].address", user.address, addresses))
    users = tuple(replace(u, address=a) for u, a in zip(config.users, addresses, strict=True))
    waveform = replace(config.waveform, cyclic_prefix=16, guard_carriers=4, dc_null=True)
    waveform = replace(waveform, data_blocks=_TYPICAL_SYMBOLS)
    return replace(config, waveform=waveform, users=users)


def _refuse_fixed(name: str, table: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    if given := [key for key in keys if key in table]:
        raise ConfigError(
            f'{name}.{given[0]} cannot be set with waveform.standard = "802.11", '
            "whose frames describe themselves; remove it"
        )


def _address(key: str, text: str | None, taken: list[str]) -> str:
    wanted = f'the transmitter\'s, such as "02:00:00:00:00:01", or "{ANY_ADDRESS}"'
    if text is None:
        raise ConfigError(f"{key} is required for 802.11: {wanted}")
    address = text.lower().replace("-", ":")
    if address != ANY_ADDRESS and not _ADDRESS.fullmatch(address):
        raise ConfigError(f"{key} must be {wanted}, not {text[:40]!r}")
    if address in taken:
        raise ConfigError(f'{key} repeats "{address}"; each user needs its own')
    return address
