"""What every method offers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from beamlock.dtypes import Samples
from beamlock.phy.equalized import Equalized
from beamlock.phy.user_decoder import DecodedUser
from beamlock.recovery.aligned.state import FrameAt
from beamlock.recovery.loop import Budget


class Reception(NamedTuple):
    """What a method has made of a frame."""

    users: list[DecodedUser]
    """In the configuration's order."""
    samples: Samples
    """The frame that they came from, [instant, antenna], after any remedies."""
    offset_samples: int = 0
    """How far the method moved the frame."""


class Method(Protocol):
    """From a frame's samples to its users' packets."""

    def warm_up(self) -> None:
        """Make the plans that decoding the warm-up frame does not."""

    def receive(self, frame_at: FrameAt, budget: Budget, precise: bool) -> Reception:
        """Unless it must be `precise`, it may stop once the packets are safe, or beyond hope."""


class Equalizer(Protocol):
    """An estimator and a detector. `SinglePass` makes a method of it."""

    def equalize(self, blocks: Samples) -> Sequence[Equalized]:
        """The users who may be in `blocks`: [block, instant, antenna], without prefixes."""
