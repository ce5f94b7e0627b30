"""What every standard offers: the frames in a stretch of samples."""

from typing import NamedTuple, Protocol

from beamlock.dtypes import Samples
from beamlock.results import Frame


class Wants(NamedTuple):
    """What the caller asks for beyond packets and telemetry, and what it can afford."""

    symbols: bool = False
    channels: bool = False
    retries: bool = True


class Standard(Protocol):
    """Time is cut into stretches at the multiples of `stretch_samples`, by the sample index.

    A stretch's frames follow from its samples and margins alone. So any worker can take any run
    of stretches, and neither chunk sizes nor the number of workers can change a result.
    """

    stretch_samples: int
    before_samples: int
    """How far before a stretch `receive` may read."""
    after_samples: int
    """How far beyond its end: at least the longest frame."""
    same_frame_samples: int
    """Two reports of a user that lie this close are one frame, seen from two stretches."""

    def warm_up(self) -> None:
        """Compile or load every kernel and plan now, so that no frame has to wait for one."""

    def receive(
        self, samples: Samples, first_sample: int, start: int, stop: int, wants: Wants
    ) -> list[Frame]:
        """The frames that begin in the stretches from `start` to `stop`, in their order.

        `samples[instant, antenna]` begins at `first_sample`, and is not calibrated. It lacks
        the margins only where the stream does, and a frame that it cuts short is left out.
        """
