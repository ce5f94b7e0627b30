"""Which frames overlap, and which users arrive together."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from beamlock.standards.native.acquisition.confirm import DetectedFrame
from beamlock.standards.native.untimed.separator import Separated


def chains(detections: Iterable[DetectedFrame], least_gap: int) -> Iterator[list[DetectedFrame]]:
    """Runs of `detections`, which are in order, in which each begins during the one before."""
    chain: list[DetectedFrame] = []
    for found in detections:
        if chain and found.start - chain[-1].start >= least_gap:
            yield chain
            chain = []
        chain.append(found)
    if chain:
        yield chain


class Group(NamedTuple):
    start: int
    frames: list[Separated]
    """In the configuration's order."""


def groups(frames: Iterable[Separated], taps: int) -> list[Group]:
    """Users whose strong paths fit into one delay window share a frame."""
    members: list[list[Separated]] = []
    for frame in sorted(frames, key=lambda frame: frame.lock.first_path):
        # A path between two samples shows on both, so the window gets one sample more.
        if members and frame.lock.last_path - members[-1][0].lock.first_path <= taps:
            members[-1].append(frame)
        else:
            members.append([frame])
    return [
        Group(_start(each, taps), sorted(each, key=lambda frame: frame.user)) for each in members
    ]


def _start(frames: list[Separated], taps: int) -> int:
    if len(frames) == 1:
        return frames[0].lock.start
    first, last = frames[0].lock.first_path, max(frame.lock.last_path for frame in frames)
    # As for one user, two thirds of the room go behind the paths, where their unseen tail is.
    return first - (taps - 1 - (last - first)) // 3
