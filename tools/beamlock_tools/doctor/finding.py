"""One line of the doctor's report."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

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
