"""One line of a table: scenes, and what the receiver should reach on them."""

from collections.abc import Sequence
from dataclasses import dataclass

from beamlock_tools.simulator import Scene


@dataclass(frozen=True)
class Row:
    name: str
    description: str
    scenes: Sequence[Scene]
    """Their results are pooled. Empty if the row's channel files are not at hand."""
    max_gap_db: float | None = None
    """Also asks for the genie, which needs senders with whole delays and perfect clocks."""
    max_mse_ratio: float | None = None
    min_delivery: float | None = None
    max_channel_error_db: float | None = None
    """Of the median published channel. The scenes must set `publish.channels`."""
    must_report_clipping: bool = False
    is_limit: bool = False
    """It is meant to break the receiver: only a wrong packet is a miss."""
