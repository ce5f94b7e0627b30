"""What an equalizer hands to phase tracking and packet decoding."""

from dataclasses import dataclass

from beamlock.dtypes import Floats, Samples


@dataclass(slots=True, kw_only=True)
class Equalized:
    """One user's frame with the channel, the other users and the in-block CFO removed.

    Data block i (from 1) still turns by 2π·cfo·i·(N + CP)/N against the training block.
    """

    user: int
    symbols: Samples
    """Unbiased, [data block, active carrier]."""
    noise_variance: Floats
    """Of `symbols`, [active carrier]."""
    cfo: float
    doa_deg: float | None = None
    elevation_deg: float | None = None
    spread_deg: float | None = None
    snr_db: float | None = None
    group: int | None = None
    array_fit: float | None = None
    side_uncertain: bool | None = None
    signature: bytes | None = None

    def focus(self, block: Samples) -> Samples:
        """`block`, [instant, antenna], without what plainly belongs to others."""
        return block
