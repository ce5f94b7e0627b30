"""The `Host` that a server on loopback answers to.

Another site could point its own name at 127.0.0.1, and so read that server in a browser.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from beamlock_drivers.zeromq.curve import is_local

_HOST = re.compile(r"(\[[0-9a-f:.]+\]|[\w.-]+)(:[0-9]{0,5})?", re.ASCII)


class Refusal(NamedTuple):
    """The HTTP answer to a request that names another host."""

    status: int
    text: str


def refuse_host(headers: Sequence[str]) -> Refusal | None:
    """None if these `Host` headers name loopback. A probe may send none; a browser never does."""
    if not headers:
        return None
    match = _HOST.fullmatch(headers[0].strip().lower())
    if match is None or len(headers) > 1:
        return Refusal(400, "the Host header is malformed\n")
    if match[1] == "lo" or not is_local(f"tcp://{match[1].removesuffix('.')}:0"):
        return Refusal(403, "ask for this as 127.0.0.1 or localhost\n")
    return None
