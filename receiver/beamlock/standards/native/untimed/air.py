"""Calibrated samples by their index in the stream."""

from typing import NamedTuple

from beamlock.antennas.window import WindowReader
from beamlock.deferred import AnySamples
from beamlock.dtypes import Samples
from beamlock.phy.training.whitened_beams import is_damaged, without_damage
from beamlock.simd.lanes import LANES


class Air(NamedTuple):
    samples: Samples
    """[instant, antenna]"""
    first_sample: int

    @classmethod
    def read(
        cls, reader: WindowReader, samples: AnySamples, first_sample: int, start: int, stop: int
    ) -> "Air":
        """From `start` to a little beyond `stop`, with zeros for what is missing or damaged."""
        window = reader(samples, start - first_sample, stop - start + (start - stop) % LANES)
        return cls(without_damage(window) if is_damaged(window) else window, start)

    def cut(self, start: int, count: int) -> Samples:
        """A view."""
        first = start - self.first_sample
        if first < 0 or first + count > len(self.samples):
            raise IndexError(f"samples {start} to {start + count} were not read")
        return self.samples[first : first + count]
