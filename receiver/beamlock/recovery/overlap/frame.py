"""What a standard supplies: how to find, read and rebuild one user's frame."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from beamlock.dtypes import Samples
from beamlock.phy.spatial.single_user import Decisions, Refit

ReadSamples = Callable[[int, int], Samples]
"""Gives [instant, antenna] from a sample index on, so many of them. Callers change none."""


class Reconstruction(NamedTuple):
    """A frame, or a part of one, as it was sent, but with its CFO and its phases on."""

    sample: int
    """The earliest at which it can have arrived."""
    signal: Samples
    taps: int
    """Its paths lie within so many samples from there."""


class UserFrame(Protocol):
    """One user's frame, as well as it has been read. It never changes."""

    sample: int
    stop: int
    found_at: int
    """The sample by which the caller knows it, as first read."""
    packets: int
    """How many of a listed user's have passed."""
    passed: bool
    """Every checksum has, so it is known exactly."""
    is_mendable: bool
    """It has failed, and not by its sender's fault."""
    is_nulled: bool
    """It was read with interference in mind, and not for white noise."""
    error_power: float
    """Of its symbols, against the decisions. Infinite if it has none."""

    @property
    def user(self) -> int | None:
        """The listed user who is known to have sent it."""

    @property
    def may_hide_another(self) -> bool:
        """Whether it leaves more than noise behind."""

    def read_again(self, read: ReadSamples) -> Self:
        """From its training on, and nulling whatever else that shows."""

    def decisions(self) -> Decisions: ...

    def decode_with(self, decisions: Decisions, refit: Refit) -> Self:
        """Its own `decisions`' spectra, through other combiners."""

    def rebuild(self) -> list[Reconstruction]:
        """From its packet if that passed, and else from the decisions."""


AnyFrame = TypeVar("AnyFrame", bound=UserFrame)


class Medium(NamedTuple, Generic[AnyFrame]):
    """Which frames may be on the air, and how to find them."""

    find: Callable[[ReadSamples, range, list[AnyFrame]], list[AnyFrame]]
    """Those that begin in a span and are not among the known ones, each read once."""
    listed_users: float
    """How many there are. Nobody sends two frames at once."""
    shortest_samples: int
    reported: range
    """A frame that begins elsewhere matters only as interference."""
    working_on: Callable[[int], bool]
    """Told a frame's sample before each piece of work on it. False forbids the work."""
