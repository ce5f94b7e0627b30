"""The frame that is reported for users who arrived together, among others that overlap them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from beamlock.recovery.loop import Budget
from beamlock.recovery.overlap.state import Member, Overlap
from beamlock.results import Frame
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.native.untimed.frame import Separator, UntimedFrame
from beamlock.standards.standard import Options


class Group(NamedTuple):
    """Users whose strong paths fit into one delay window. They share a frame."""

    start: int
    members: list[Member[UntimedFrame]]
    """In the configuration's order."""


def groups(members: Iterable[Member[UntimedFrame]], taps: int) -> list[Group]:
    parts: list[list[Member[UntimedFrame]]] = []
    for member in sorted(members, key=lambda member: member.frame.timing.first_path):
        # A path between two samples shows on both, so the window gets one sample more.
        if parts and member.frame.timing.last_path - parts[-1][0].frame.timing.first_path <= taps:
            parts[-1].append(member)
        else:
            parts.append([member])
    return [Group(_start(each, taps), sorted(each, key=lambda m: m.frame.user)) for each in parts]


def _start(members: list[Member[UntimedFrame]], taps: int) -> int:
    timings = [member.frame.timing for member in members]
    first, last = timings[0].first_path, max(timing.last_path for timing in timings)
    # As for one user, two thirds of the room go behind the paths, where their unseen tail is.
    return timings[0].start if len(timings) == 1 else first - (taps - 1 - (last - first)) // 3


class GroupReporter:
    """The aligned decoder has the last word wherever the separated frames will not do.

    It is the better one for users who arrive together, mends faults, gives the most exact
    symbols and channels, and judges whether a user whose packet failed was there at all.
    """

    def __init__(self, separator: Separator, aligned: FrameDecoder) -> None:
        self._grid, self._aligned = separator.grid, aligned
        self._places = {decoder.id: place for place, decoder in enumerate(separator.decoders)}

    def __call__(
        self,
        group: Group,
        overlap: Overlap[UntimedFrame],
        elsewhere: set[int],
        options: Options,
        budget: Budget,
    ) -> Frame:
        """`elsewhere` holds the users who are on air then in other frames."""
        frames, read = [each.frame for each in group.members], overlap.reader_for(*group.members)
        # Where several arrive together, the joint fit may find more beside them.
        is_all = len(frames) == 1 or len(frames) + len(elsewhere) == len(self._places)
        is_done = all(each.passed or (each.was_proven and not each.is_mendable) for each in frames)
        if is_all and is_done and not options.channels:
            cleared = read if options.symbols and not options.for_display else None
            users = [frame.result(options.symbols, cleared) for frame in frames]
            return Frame(sample=group.start, users=tuple(users))

        if options.channels:
            overlap.clear_around(group.members)
        margin, count = self._aligned.margin_samples, self._grid.frame_samples
        samples = read(group.start - margin, count + 2 * margin)
        aligned = self._aligned.decode(samples, group.start - margin, group.start, options, budget)
        results = {self._places[user.user]: user for user in aligned.users}
        results = {place: user for place, user in results.items() if place not in elsewhere}
        passed = {place for place, user in results.items() if user.crc_ok}
        lost = [frame for frame in frames if frame.passed and frame.user not in passed]
        if not lost:
            return replace(aligned, users=tuple(results.values()))
        results |= {frame.user: frame.result(options.symbols) for frame in lost}
        users = [results[place] for place in sorted(results)]
        if options.channels:
            # A channel's phases depend on where its frame is placed, which the two do differently.
            proven, fitter = (
                [frame for frame in frames if frame.user in results],
                self._aligned.fitter,
            )
            fit = fitter(
                samples[margin:][:count], fitter.guesses([each.reading for each in proven])
            )
            known = {"carriers": self._grid.carriers, "noise_power": fit.noise_power}
            users = [
                replace(frame.result(options.symbols), channel=channel, **known)  # type: ignore[arg-type]
                for frame, channel in zip(proven, fit.channels, strict=True)
            ]
        return replace(aligned, sample=group.start, users=tuple(users))
