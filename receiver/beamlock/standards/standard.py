"""What every standard offers: the frames in a stretch of samples."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from beamlock.deferred import AnySamples
from beamlock.results import Frame


class FrameSpan(NamedTuple):
    """A frame that has been found, and not yet decoded. All three are sample indices."""

    sample: int
    stop: int
    """Where the frame ends."""
    settled: int
    """No sample from here on can change whether it is found, or what it gives.

    Nor can a frame that begins before it still turn up.
    """


class Options(NamedTuple):
    """What the caller asks for beyond packets and telemetry, and what it can afford."""

    symbols: bool = False
    channels: bool = False
    admit: Callable[[FrameSpan], bool] = lambda _: True
    """Asked about each frame just before it is decoded, also about one that is cut short.

    A frame that it refuses is left out, and changes no other. This is how a caller counts,
    leaves out what crashes, and takes frames early from an unfinished stretch. Only if it refuses
    all that show in a group of overlapping frames, none is looked for beneath them.
    """
    for_display: bool = False
    """The symbols are only for a display: asking for them must change no other result."""
    may_retry: Callable[[], bool] = lambda: True
    """Asked before each further attempt at a frame that has failed."""
    working_on: Callable[[int], bool] = lambda _: True
    """Told a frame's `sample` before each piece of work on it, so a crash finds its culprit.

    If it returns False, the standard leaves that frame wholly alone, as if it had not been found.
    Admitting a frame says the same, so only work that goes back and forth among frames needs it.
    """


class Standard(Protocol):
    """Time is cut into stretches at the multiples of `stretch_samples`, by the sample index.

    A stretch's frames follow from its samples and margins alone. So any worker can take any
    stretches, and neither chunk sizes nor the number of workers can change a result.
    """

    stretch_samples: int
    before_samples: int
    """How far before a stretch `receive` may read."""
    after_samples: int
    """How far beyond its end: at least the longest frame."""
    same_frame_samples: int
    """Two reports of a user that lie this close are one frame, seen from two stretches."""
    notice_samples: int
    """The least time from when a frame can first be detected to when it is settled."""
    frames_overlap: bool
    """Whether a frame may begin while another is on air."""

    def warm_up(self) -> None:
        """Make the FFT plans and tables now, so that no frame has to wait for one."""

    def receive(
        self, samples: AnySamples, first_sample: int, start: int, stop: int, options: Options
    ) -> list[Frame]:
        """The frames that begin in the stretches from `start` to `stop`, stretch by stretch.

        `samples[instant, antenna]` begins at `first_sample`, and is not calibrated. It lacks
        the margins only where the stream does, and a frame that it cuts short is left out.
        A stream's first stretch may begin long before its first sample, and below 0.
        """
