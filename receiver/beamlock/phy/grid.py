"""The description of a frame that all of `phy` works on.

Our own frame, an 802.11 frame whose header has been read, a PUSCH slot and a researcher's frame are
each a `ResourceGrid`. A block is one OFDM symbol.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beamlock.dtypes import Doubles, Flags, Indices, Samples


@dataclass(frozen=True, eq=False)
class Allocation:
    """What one user sends. Both arrays are [block, carrier]; where both are 0, it is silent."""

    known: Samples
    """Training and pilots, wherever they lie. 0 elsewhere."""
    is_data: Flags
    bits_per_symbol: int

    @cached_property
    def is_used(self) -> Flags:
        """[carrier]: whether it is one of this user's."""
        used: Flags = np.asarray((self.is_data | (self.known != 0)).any(axis=0))
        return used


@dataclass(frozen=True, eq=False)
class ResourceGrid:
    """Where a frame's blocks lie in time and its carriers in frequency, and who sends what there.

    Block 0 is the one that the channels are first estimated on, and holds no data. It need not
    come first in time. Phases are followed from it, through the others in the order given.
    """

    fft_size: int
    """A multiple of 16."""
    cyclic_prefix: int
    """The shortest, where they differ."""
    carriers: Indices
    """The signed number of each active carrier, in the order of every array's carrier axis."""
    starts: Indices
    """[block]: where its prefix ends and its FFT window begins, from the frame's first sample."""
    taps: int
    """All of a user's paths arrive within so many samples."""
    users: tuple[Allocation, ...] = ()

    @cached_property
    def bins(self) -> Indices:
        """[carrier]: its place in an FFT's output."""
        return self.carriers % self.fft_size

    @property
    def block_samples(self) -> int:
        return self.fft_size + self.cyclic_prefix

    @cached_property
    def frame_samples(self) -> int:
        return int(self.starts.max()) + self.fft_size

    @cached_property
    def times(self) -> Doubles:
        """[block]: how long after block 0 it comes, in units of `block_samples`."""
        times: Doubles = (self.starts - self.starts[0]) / self.block_samples
        return times

    @cached_property
    def turn_per_cfo(self) -> float:
        """The radians by which a CFO of one carrier turns the signal in `block_samples`."""
        return math.tau * self.block_samples / self.fft_size

    @cached_property
    def has_guards(self) -> bool:
        """Whether any carrier but DC is empty."""
        return self.carriers.size + (0 not in self.carriers) < self.fft_size

    @cached_property
    def edge(self) -> int:
        """The outermost carrier's distance from DC."""
        return int(np.abs(self.carriers).max())

    @cached_property
    def trainings(self) -> Samples:
        """[user, carrier]: the symbols of block 0."""
        return np.array([user.known[0] for user in self.users], np.complex64)

    @cached_property
    def instants(self) -> Indices:
        """[block, instant]: the samples of the frame that each FFT takes."""
        instants: Indices = self.starts[:, None] + np.arange(self.fft_size)
        return instants

    @cached_property
    def is_regular(self) -> bool:
        """Whether the blocks follow each other in their order, each behind the same prefix."""
        regular = regular_starts(self.starts.size, self.fft_size, self.cyclic_prefix)
        return bool(np.array_equal(self.starts, regular))

    def cut(self, frame: Samples) -> Samples:
        """`frame[instant, antenna]` as [block, instant, antenna]: a view if the grid is regular."""
        if self.is_regular:
            return frame.reshape(-1, self.block_samples, frame.shape[1])[:, self.cyclic_prefix :]
        blocks: Samples = frame[self.instants]
        return blocks

    def to_time(self, symbols: Samples) -> Samples:
        """[..., carrier] as blocks without prefixes. Symbols of mean power 1 keep that power."""
        spectrum = np.zeros((*symbols.shape[:-1], self.fft_size), np.complex64)
        spectrum[..., self.bins] = symbols * self.carriers.size**-0.5
        return np.fft.ifft(spectrum, norm="forward").astype(np.complex64, copy=False)


def regular_starts(blocks: int, fft_size: int, cyclic_prefix: int) -> Indices:
    return cyclic_prefix + np.arange(blocks) * (fft_size + cyclic_prefix)
