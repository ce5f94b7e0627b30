"""The whole receiver in one process, for scripts."""

import numpy as np
from numpy.typing import ArrayLike

from beamlock.acquisition.finder import FrameFinder
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.frames.decoder import FrameDecoder
from beamlock.results import Frame
from beamlock.standard import Wants


class Receiver:
    """Finds and decodes frames in samples shaped [instant, antenna].

    With `symbols`, each result holds its user's equalized data symbols.
    """

    def __init__(self, config: Config, *, symbols: bool = False) -> None:
        self._antennas, self._wants = config.array.antennas, Wants(symbols)
        self._finder, self._decoder = FrameFinder(config), FrameDecoder(config)
        self._held: Samples = np.zeros((0, self._antennas), np.complex64)
        self._first_sample = 0

    def feed(self, samples: ArrayLike) -> list[Frame]:
        """Take the stream's next samples, and return the frames that they complete."""
        new = self._checked(samples)
        self._held = np.concatenate([self._held, new]) if len(self._held) else new
        frames = self._frames(final=False)
        spent = min(max(self._finder.keep_from - self._first_sample, 0), len(self._held))
        # A copy, because the caller may use its buffer again.
        self._held = self._held[spent:].copy()
        self._first_sample += spent
        return frames

    def flush(self) -> list[Frame]:
        """End the stream and return its last frames. The next `feed` starts at sample 0."""
        frames = self._frames(final=True)
        self._held, self._first_sample = self._held[:0].copy(), 0
        self._finder.restart(0)
        return frames

    def decode(self, samples: ArrayLike) -> list[Frame]:
        """`feed` and `flush` in one, for a whole capture."""
        return self.feed(samples) + self.flush()

    def _frames(self, *, final: bool) -> list[Frame]:
        return [
            self._decoder.decode(self._held, self._first_sample, start, self._wants)
            for start in self._finder.find(self._held, self._first_sample, final=final)
        ]

    def _checked(self, samples: ArrayLike) -> Samples:
        array = np.asarray(samples)
        if array.ndim == 1 and self._antennas == 1:
            array = array[:, None]
        if array.ndim != 2 or array.shape[1] != self._antennas:
            raise ValueError(
                f"samples have shape {array.shape}, but array.antennas is {self._antennas}: "
                f"give them as [instant, antenna]"
            )
        if array.dtype.kind != "c":
            raise ValueError(f"samples must be complex, not {array.dtype}: join I and Q first")
        return np.ascontiguousarray(array, np.complex64)
