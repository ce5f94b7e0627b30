"""One line of the doctor's report."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from beamlock import UserResult

_MOST_LISTED = 8


@dataclass(frozen=True)
class Finding:
    topic: str
    verdict: Literal["ok", "note", "problem"]
    text: str


def name_antennas(chosen: ArrayLike) -> str:
    """`chosen` is true for each antenna that is meant."""
    numbers = np.flatnonzero(np.asarray(chosen)).tolist()
    more = f" and {len(numbers) - _MOST_LISTED} more" if len(numbers) > _MOST_LISTED else ""
    return f"antenna{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_LISTED]))}{more}"


def summary(results: list[UserResult]) -> str:
    if not results:
        return "its training blocks are there, but the receiver finds no frame"
    cfo = np.median([result.cfo for result in results])
    text = f"{sum(one.crc_ok for one in results)} of {len(results)} packets, CFO {cfo:+z.2f}"
    for name, unit in (("snr_db", " dB"), ("doa_deg", "°")):
        if values := [value for one in results if (value := getattr(one, name)) is not None]:
            text += f", {np.median(values):.1f}{unit}"
    return text
