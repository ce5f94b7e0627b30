"""What every source of samples offers."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

MAX_SAMPLE_INDEX = 2**63 - 1


class InputError(ValueError):
    """A file, device or setting that cannot be used. The message names cause and remedy."""


@dataclass(frozen=True, slots=True)
class Chunk:
    """`count` instants were written to the caller's buffer, with no gap among them.

    A `first_sample` beyond the end of the chunk before it means lost samples, unless `fresh`.
    """

    first_sample: int
    count: int
    fresh: bool = False
    """Nothing connects this chunk to earlier ones: the first, or a restarted sender's."""
    time_ns: int | None = None
    """The hardware time of `first_sample`."""
    coherence_lost: bool = False
    """The antennas' phases or delays may have moved against each other since the last chunk."""
    full_scale: float | None = None
    """Set if the samples went to the buffer for integers: the value there that stands for 1."""


@dataclass(frozen=True, slots=True)
class End:
    """The stream has ended. A source that keeps running may start another."""


class Source(Protocol):
    channels: int
    live: bool
    """True if the sender does not wait, so that a slow reader must drop frames."""
    total_samples: int | None
    """How many instants the source will give, if it knows."""
    connected: bool
    bad_messages: int
    overflows: int
    timeouts: int
    reopens: int

    def read(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | End | None:
        """Fill the start of the C-contiguous `out[instant, channel]`; None if nothing came.

        Integer formats are scaled so that full scale is 1. What does not fit waits for the
        next call.
        """

    def close(self) -> None: ...


@runtime_checkable
class IntegerSource(Source, Protocol):
    """A source that can leave 16-bit samples as they are, for the workers to convert."""

    def read_native(
        self, out: NDArray[np.complex64], out_ci16: NDArray[np.int16], timeout_s: float
    ) -> Chunk | End | None:
        """Like `read`, but it may fill `out_ci16[instant, channel, I or Q]` instead.

        Both are C-contiguous and equally long. The chunk's `full_scale` tells which was filled.
        """


@runtime_checkable
class SkippingSource(Source, Protocol):
    """A source that can pass over samples for less than reading them costs."""

    def skip(self, out: NDArray[np.complex64], timeout_s: float) -> Chunk | End | None:
        """Like `read`, but it fills nothing, and its chunk may be longer than `out`."""


def same_rate(first_hz: float, second_hz: float) -> bool:
    """Equal but for the rounding of a radio's clock divider: within one part in a million."""
    return abs(first_hz - second_hz) <= 1e-6 * second_hz
