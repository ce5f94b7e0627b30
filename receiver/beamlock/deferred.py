"""Samples that become complex64 only where they are read."""

from collections.abc import Callable
from dataclasses import dataclass

from beamlock.dtypes import Samples


@dataclass(frozen=True, slots=True)
class Deferred:
    """Stands for [instant, antenna]. A large array's frame is then converted into the cache."""

    convert: Callable[[range], Samples]
    positions: range

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, instants: slice) -> "Deferred":
        return Deferred(self.convert, self.positions[instants])


AnySamples = Samples | Deferred


def at_hand(samples: AnySamples) -> Samples:
    return samples.convert(samples.positions) if isinstance(samples, Deferred) else samples
