"""A scene as a stream of samples, in constant memory."""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beamlock.dtypes import Samples
from beamlock_tools.simulator.frontend import Radios
from beamlock_tools.simulator.link import Arrival, Link
from beamlock_tools.simulator.scene import Scene, bounds
from beamlock_tools.simulator.truth import FrameTruth

_LONGEST_QUIET_PIECE = 8192


@dataclass(frozen=True)
class Piece:
    """The next samples: exactly one frame from its start, or some of what lies between frames."""

    first_sample: int
    samples: Samples
    """[instant, antenna]"""
    frame: FrameTruth | None


@dataclass(frozen=True)
class _Burst:
    """All the signal of one frame, with the ringing before and the echoes after it."""

    first_sample: int
    samples: Samples
    truth: FrameTruth


def _mix(arrivals: list[Arrival], truth: FrameTruth, antennas: int) -> _Burst:
    if not arrivals:
        return _Burst(truth.start, np.zeros((0, antennas), np.complex64), truth)
    first = min(arrival.first_sample for arrival in arrivals)
    end = max(arrival.first_sample + len(arrival.copies) for arrival in arrivals)
    taps = np.concatenate([arrival.taps for arrival in arrivals])
    copies = np.zeros((end - first, len(taps)), np.complex64)
    column = 0
    for arrival in arrivals:
        rows, columns = arrival.copies.shape
        row = arrival.first_sample - first
        copies[row : row + rows, column : column + columns] = arrival.copies
        column += columns
    return _Burst(first, copies @ taps, truth)


class Simulation:
    """Iterate over it for the pieces of the stream, which are the same every time."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.radios = self._new_radios()

    @property
    def noise_power(self) -> float:
        return self.radios.noise_power

    def capture(self) -> tuple[Samples, list[FrameTruth]]:
        """The whole of a short stream, and its frames."""
        if self.scene.frames is None:
            raise ValueError("an endless scene cannot be held in memory")
        pieces = list(self)
        truths = [piece.frame for piece in pieces if piece.frame]
        return np.concatenate([piece.samples for piece in pieces]), truths

    def __iter__(self) -> Iterator[Piece]:
        scene, radios = self.scene, self._new_radios()
        frame_samples = scene.config.waveform.frame_samples
        # The next frame is always in the air too, because it rings before its start.
        in_air: deque[_Burst] = deque(maxlen=3)

        def piece(first: int, end: int, truth: FrameTruth | None) -> Piece:
            samples = radios.background(first, end - first)
            for burst in in_air:
                low = max(first, burst.first_sample)
                high = min(end, burst.first_sample + len(burst.samples))
                if low < high:
                    overlap = slice(low - burst.first_sample, high - burst.first_sample)
                    samples[low - first : high - first] += burst.samples[overlap]
            return Piece(first, radios.digitize(samples), truth)

        def between(first: int, end: int) -> Iterator[Piece]:
            for low in range(first, end, _LONGEST_QUIET_PIECE):
                yield piece(low, min(low + _LONGEST_QUIET_PIECE, end), None)

        position, last_end = 0, scene.lead_samples
        bursts = self._bursts(radios)
        following = next(bursts, None)
        in_air.extend([following] if following else [])
        while following:
            truth, following = following.truth, next(bursts, None)
            in_air.extend([following] if following else [])
            last_end = truth.start + frame_samples
            if truth.start >= 0:
                yield from between(position, truth.start)
                yield piece(truth.start, last_end, truth)
            else:
                yield from between(position, last_end)
            position = max(last_end, 0)
        yield from between(position, last_end + scene.tail_samples)

    def _new_radios(self) -> Radios:
        return Radios(self.scene, np.random.Generator(np.random.SFC64([self.scene.seed, 0])))

    def _bursts(self, radios: Radios) -> Iterator[_Burst]:
        scene = self.scene
        links = [Link(scene, index, radios) for index in range(len(scene.senders))]
        gap_rng = np.random.default_rng([scene.seed, 2])
        shortest, longest = map(int, bounds(scene.gap_samples))
        start = scene.lead_samples
        for index in itertools.islice(itertools.count(), scene.frames):
            arrivals = [arrival for link in links if (arrival := link.send(index, start))]
            users = tuple(arrival.truth for arrival in arrivals)
            truth = FrameTruth(index=index, start=start, users=users)
            yield _mix(arrivals, truth, scene.config.array.antennas)
            gap = int(gap_rng.integers(shortest, longest, endpoint=True))
            start += scene.config.waveform.frame_samples + gap
