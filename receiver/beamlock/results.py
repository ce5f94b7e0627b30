"""What the receiver makes of a frame."""

from dataclasses import dataclass, field
from typing import NamedTuple

from beamlock.dtypes import Doubles, Indices, Samples


class Sounding(NamedTuple):
    """The one path that each antenna hears best in a user's channel. Arrays are [antenna]."""

    gains: Samples
    delay_samples: Doubles
    noise_power: float
    """In each of `gains`."""
    fit: float
    """The share of the user's power that those paths explain."""


# No slots here or in `Frame`: with them, the way back from a worker takes several times as long.
@dataclass(frozen=True, kw_only=True)
class UserResult:
    """One user heard in one frame. Unknown values are None; CFOs are in carrier spacings."""

    user: int
    cfo: float
    training_cfo: float
    doa_deg: float | None
    spread_deg: float | None
    snr_db: float | None
    sinr_db: float | None
    evm: float
    sequence: int | None
    payload: bytes | None
    """None unless the packet passed its CRC."""
    symbols: Samples | None = None
    """Equalized data symbols, unbiased, in the order sent; None unless asked for."""
    group: int | None = None
    """`fs-beam-ug` only: the lowest id among the users decoded together with this one."""
    array_fit: float | None = None
    """How alike the phase steps between neighbouring antennas are: 1 for one plane wave."""
    elevation_deg: float | None = None
    arrival: float | None = None
    """The sample index, with its fraction, at which the frame began on its first path."""
    direct_doa_deg: float | None = None
    direct_elevation_deg: float | None = None
    side_uncertain: bool | None = None
    """The user may as well be off the array's other end: near 180° for 0°, and the reverse."""
    rate_mbps: float | None = None
    """802.11 only."""
    mcs: int | None = None
    """802.11's HT frames only."""
    more_packets: tuple[tuple[int | None, bytes], ...] = ()
    """An 802.11 aggregate's further packets that passed, as (sequence, payload)."""
    packets_failed: int = 0
    """How many of an aggregate's packets failed, beside those that passed."""
    channel: Samples | None = None
    """[active carrier, antenna], free of the CFO; None unless asked for."""
    carriers: Indices | None = None
    """The signed number of each of `channel`'s carriers."""
    noise_power: float | None = None
    """At one antenna, in the units of |`channel`|²."""
    signature: bytes | None = field(default=None, repr=False, compare=False)
    """Of a user on one path: a complex64 gain for each antenna, by which the wiring is checked."""
    sounding: Sounding | None = field(default=None, repr=False, compare=False)
    """The reference user's, on its way from a worker to the sequencer."""

    @property
    def crc_ok(self) -> bool:
        return self.payload is not None

    @property
    def packets(self) -> list[tuple[int | None, bytes]]:
        """Every packet that passed, as (sequence, payload)."""
        return [] if self.payload is None else [(self.sequence, self.payload), *self.more_packets]


@dataclass(frozen=True, kw_only=True)
class Frame:
    """One frame, and the users heard in it in the configuration's order."""

    sample: int
    users: tuple[UserResult, ...]
    clipped: float = 0.0
    """The share of the training block's I and Q values that sit on a rail."""
    retries_skipped: bool = False
    """A CRC failed, and the caller had ruled out the dearer attempts."""
    remedies: dict[str, tuple[int, int]] = field(default_factory=dict, compare=False)
    """For each kind of further attempt at it: how many were made, and how many packets they won."""
    ignored: str | None = None
    """802.11 only: the kind of a frame that has no users, such as `ldpc` or `unlisted`."""
