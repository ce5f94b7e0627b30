"""Finds the frames of each stretch, with no hint of timing, noise power or who is sending."""

from typing import NamedTuple

from beamlock.acquisition.finder import FrameFinder
from beamlock.config import Config
from beamlock.dtypes import Doubles, Samples

# Longer stretches repeat less of the search, and make a frame wait longer.
_STRETCH_FRAMES = 2


class Found(NamedTuple):
    start: int
    """The sample index of the frame's first prefix."""
    cfos: Doubles | None = None
    """[configured user]: a CFO good to half a carrier, or NaN for one who did not show."""


class StretchFinder:
    """Keeps nothing from one stretch to the next. Its sizes mean what they do in `Standard`."""

    def __init__(self, config: Config) -> None:
        self._finder, waveform = FrameFinder(config), config.waveform
        self._slack = 2 * config.taps
        # One block more, or frames sent back to back could all lie on a border.
        self.stretch_samples = _STRETCH_FRAMES * waveform.frame_samples + waveform.block_samples
        self.same_frame_samples = waveform.block_samples
        self.before_samples = waveform.block_samples + self._finder.lookahead_samples
        self.after_samples = self._finder.lookahead_samples
        self.settle_samples = self.after_samples
        """No sample further than this from a frame's start can change what is found of it."""

    def warm_up(self) -> None:
        """Compile or load the kernels."""
        self._finder.warm_up()

    def find(self, samples: Samples, first_sample: int, start: int, stop: int) -> list[Found]:
        """The frames that begin in the stretches from `start` to `stop`, cut-short ones too.

        `samples[instant, antenna]` begins at `first_sample`, and is not calibrated. Two stretches
        may place a frame differently, so one that lies just before a border can come from both.
        """
        found = []
        for stretch in range(start, stop, self.stretch_samples):
            end = stretch + self.stretch_samples
            self._finder.restart(max(stretch - self.same_frame_samples, first_sample))
            window = samples[: max(end + self.after_samples - first_sample, 0)]
            starts = self._finder.find(window, first_sample, final=True)
            starts += [self._finder._pending] if self._finder._pending is not None else []
            found += [Found(at) for at in starts if stretch - self._slack <= at < end]
        return found
