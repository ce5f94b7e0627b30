"""The senders' addresses, as the configuration spells them."""

import re

from beamlock.config import ConfigError

ANY_ADDRESS = "any"
_ADDRESS = re.compile(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}")


def made_up_address(user: int) -> str:
    """A locally administered one, which no maker gives to a device."""
    return (b"\x02" + user.to_bytes(5, "big")).hex(":")


def checked_address(key: str, text: str | None, taken: list[str]) -> str:
    """`text` in lower case and with colons. It must not be among those `taken`."""
    wanted = f'the transmitter\'s, such as "02:00:00:00:00:01", or "{ANY_ADDRESS}"'
    if text is None:
        raise ConfigError(f"{key} is required for 802.11: {wanted}")
    address = text.lower().replace("-", ":")
    if address != ANY_ADDRESS and not _ADDRESS.fullmatch(address):
        raise ConfigError(f"{key} must be {wanted}, not {text[:40]!r}")
    if address in taken:
        raise ConfigError(f'{key} repeats "{address}"; each user needs its own')
    return address
