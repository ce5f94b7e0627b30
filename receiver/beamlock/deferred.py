"""Samples that become complex64 only where they are read."""

from collections.abc import Callable
from dataclasses import dataclass

from beamlock.dtypes import Samples


@dataclass(frozen=True, slots=True)
class Deferred:
    """Stands for [instant, antenna]. A large array's frame is then converted into the cache."""

    convert: Callable[[range, int | None], Samples]
    """Of so many antennas, or with None of all."""
    positions: range

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, instants: slice) -> "Deferred":
        return Deferred(self.convert, self.positions[instants])


AnySamples = Samples | Deferred


def at_hand(samples: AnySamples) -> Samples:
    return first_antennas(samples, None)


def first_antennas(samples: AnySamples, least: int | None) -> Samples:
    """With the other antennas too, where that costs nothing."""
    return samples.convert(samples.positions, least) if isinstance(samples, Deferred) else samples
