"""A scene as a stream of samples, in constant memory."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beamlock.dtypes import Samples
from beamlock_tools.simulator.disturbances import Disturbances, Signal
from beamlock_tools.simulator.frontend import Radios
from beamlock_tools.simulator.link import Arrival, Leak, Link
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
class _Sent:
    """All the signal of one frame, with the ringing before and the echoes after it."""

    truth: FrameTruth
    signals: list[Signal]
    leaks: list[Leak]


def _mix(arrivals: list[Arrival]) -> Signal:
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
    return Signal(first, copies @ taps)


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
        frame_samples = scene.frame_samples
        disturbances = Disturbances(scene, radios)
        in_air: list[Signal] = []
        leaks: list[Leak] = []

        def piece(first: int, end: int, truth: FrameTruth | None) -> Piece:
            samples = radios.background(first, end - first)
            in_air[:] = [signal for signal in in_air if signal.end > first]
            for signal in in_air:
                signal.add_to(samples, first)
            for leak in leaks:
                leak.add_to(samples, first)
            disturbances.add_busy_band(samples, first)
            if truth:
                disturbances.step_gain(samples)
            return Piece(first, radios.digitize(samples), truth)

        def between(first: int, end: int) -> Iterator[Piece]:
            for low in range(first, end, _LONGEST_QUIET_PIECE):
                yield piece(low, min(low + _LONGEST_QUIET_PIECE, end), None)

        position, last_end = 0, scene.lead_samples
        frames = self._frames(radios, disturbances)
        if following := next(frames, None):
            in_air += following.signals
            leaks = following.leaks
        while following:
            sent, following = following, next(frames, None)
            # The next frame is always in the air too, because it rings before its start.
            in_air += following.signals if following else []
            truth, end = sent.truth, sent.truth.start + frame_samples
            yield from between(position, truth.start if truth.start >= 0 else end)
            leaks = sent.leaks
            if truth.start >= 0:
                yield piece(truth.start, end, truth)
            position = max(end, 0)
            last_end = max(last_end, end, *(user.start + frame_samples for user in truth.users))
        yield from between(position, last_end + scene.tail_samples)

    def _new_radios(self) -> Radios:
        return Radios(self.scene, np.random.Generator(np.random.SFC64([self.scene.seed, 0])))

    def _frames(self, radios: Radios, disturbances: Disturbances) -> Iterator[_Sent]:
        scene = self.scene
        links = [Link(scene, index, radios) for index in range(len(scene.senders))]
        gap_rng = np.random.default_rng([scene.seed, 2])
        shortest, longest = map(int, bounds(scene.gap_samples))
        start = scene.lead_samples
        for index in itertools.islice(itertools.count(), scene.frames):
            arrivals = [arrival for link in links if (arrival := link.send(index, start))]
            users = tuple(arrival.truth for arrival in arrivals)
            truth = FrameTruth(index=index, start=start, users=users)
            signals = [_mix(arrivals)] if arrivals else []
            # A sender's frame may be much shorter than the scene's.
            end = signals[0].end if signals else start + scene.frame_samples
            first = min((user.start for user in users), default=start)
            signals += disturbances.bursts(start)
            signals += disturbances.clicks(first, end)
            signals += disturbances.bluetooth_packets(first, end)
            yield _Sent(truth, signals, [leak for link in links if (leak := link.leak())])
            gap = int(gap_rng.integers(shortest, longest, endpoint=True))
            start += scene.frame_samples + gap
