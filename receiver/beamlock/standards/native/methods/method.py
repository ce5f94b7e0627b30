"""What every method offers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from beamlock.dtypes import Samples
from beamlock.phy.equalized import Equalized
from beamlock.phy.user_decoder import Decoded

FrameAt = Callable[[int], Samples]
"""Gives the frame, [instant, antenna] with its prefixes, moved by so many samples."""


class Heard(NamedTuple):
    equalized: Equalized
    decoded: Decoded


class Reception(NamedTuple):
    offset_samples: int
    """How far the method moved the frame."""
    heard: list[Heard]
    """In the configuration's order."""
    retries_skipped: bool = False
    is_hopeless: bool = False
    """Some packets failed, and noise alone explains them all."""


class Method(Protocol):
    def warm_up(self) -> None:
        """Load what decoding the warm-up frame does not reach."""

    def receive(self, frame_at: FrameAt, retries: bool, precise: bool = True) -> Reception:
        """Without `retries`, a failed CRC is final.

        Unless it must be `precise`, it may stop once the packets are safe, or beyond hope.
        """


class Equalizer(Protocol):
    """An estimator and a detector. `SinglePass` makes a method of it."""

    def equalize(self, blocks: Samples) -> Sequence[Equalized]:
        """The users who may be in `blocks`: [block, instant, antenna], without prefixes."""
