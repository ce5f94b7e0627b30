"""Frames that overlap, over one residual of the samples, and what has been tried on each."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Generic

from beamlock.recovery.loop import Merit
from beamlock.recovery.overlap.frame import AnyFrame, Medium, ReadSamples
from beamlock.recovery.overlap.residual import Residual

# An attempt that leaves more than this share of the error power is not worth building on.
_LEAST_PROGRESS = 0.7
# A frame in nothing but noise has no better remedy to wait for.
_LEAST_PROGRESS_ALONE = 0.97
# With more error power than this, taking a frame's guesses out would add more than it removes.
_MOST_GUESS_ERROR = 0.5


@dataclass(eq=False)
class Member(Generic[AnyFrame]):
    """A frame among those that overlap: the best that has been made of it, and how."""

    frame: AnyFrame
    found_at: int
    version: int = 0
    """Rises whenever the frame becomes clearly better."""
    subtracted: int | None = None
    """The version that is out of the residual."""
    is_searched: bool = False
    """The residual under it has been searched since it passed or was first subtracted."""
    refitted: int | None = None
    """The version whose decisions were last refitted."""
    was_nulled: bool = False
    cancelled: dict[Any, int] = field(default_factory=dict)
    """The versions of the others that were last cancelled for it."""

    def overlaps(self, start: int, stop: int) -> bool:
        return self.frame.sample < stop and start < self.frame.stop

    @property
    def can_be_subtracted(self) -> bool:
        return self.frame.passed or self.frame.error_power < _MOST_GUESS_ERROR


class Overlap(Generic[AnyFrame]):
    """The state that the remedies of this folder work on. They change it in place.

    `unexplained` are spans in which something is on the air that no frame accounts for.
    """

    def __init__(
        self,
        source: ReadSamples,
        medium: Medium[AnyFrame],
        frames: Iterable[AnyFrame],
        unexplained: Iterable[range] = (),
    ) -> None:
        self.residual, self.medium = Residual(source), medium
        self.members = [Member(frame, frame.found_at) for frame in frames]
        self.unexplained = list(unexplained)

    @property
    def merit(self) -> Merit:
        frames = [member.frame for member in self.members]
        bits = sum(math.log2(1 + 1 / (frame.error_power + 1e-12)) for frame in frames)
        return Merit(sum(frame.packets for frame in frames), bits)

    @property
    def failures(self) -> int:
        return len(self.wanted) or int(next(self.to_search(), None) is not None)

    def neighbours(self, member: Member[AnyFrame]) -> list[Member[AnyFrame]]:
        span = member.frame.sample, member.frame.stop
        return [other for other in self.members if other is not member and other.overlaps(*span)]

    @cached_property
    def wanted(self) -> list[Member[AnyFrame]]:
        """The frames that have failed, may be a listed user's, and would be reported."""
        return [
            member
            for member in self.members
            if member.frame.is_mendable
            and member.found_at in self.medium.reported
            and (member.frame.user is not None or self._has_room(self.neighbours(member)))
        ]

    @cached_property
    def to_mend(self) -> list[Member[AnyFrame]]:
        """The wanted frames, the clearest first, and then the failed ones that lie on them."""
        wanted = sorted(self.wanted, key=lambda member: member.frame.error_power)
        others = [n for member in wanted for n in self.neighbours(member) if n.frame.is_mendable]
        return list(dict.fromkeys(wanted + others))

    def to_search(self) -> Iterator[range]:
        """Spans in which a frame may begin that is wanted, or that spoils one which is."""
        spans = self.unexplained + [
            self.reach(member)
            for member in self.members
            if not member.is_searched and member.frame.may_hide_another
        ]
        for span in merged(spans):
            if any(member.overlaps(span.start, span.stop) for member in self.wanted):
                yield span
            elif room := self._room_in(span):
                yield room

    def reach(self, member: Member[AnyFrame]) -> range:
        """Where the frames begin that may be hidden under this one."""
        return range(member.frame.sample - self.medium.shortest_samples, member.frame.stop)

    def reader_for(self, *members: Member[AnyFrame]) -> ReadSamples:
        """The residual, with those frames left in it."""
        return partial(self.residual.read, keep=members)

    def may_work_on(self, member: Member[AnyFrame]) -> bool:
        """A frame that the caller forbids is forgotten."""
        is_allowed = self.medium.working_on(member.found_at)
        if not is_allowed and member in self.members:
            self.members.remove(member)
            self._review()
        return is_allowed

    def subtract(self, member: Member[AnyFrame]) -> None:
        if self.may_work_on(member):
            self.residual.subtract(member, member.frame.rebuild())
            member.is_searched &= member.subtracted is not None
            member.subtracted = member.version

    def clear_around(self, members: list[Member[AnyFrame]]) -> None:
        """Subtract all that is known of the frames which lie on these."""
        others = [other for each in members for other in self.neighbours(each)]
        due = [
            each
            for each in dict.fromkeys(members + others)
            if each.can_be_subtracted and each.subtracted != each.version
        ]
        # A filter takes in a little of whatever else is there, so the first are fitted again.
        for each in due + due[:-1] if set(others) - set(members) else ():
            self.subtract(each)

    def offer(self, member: Member[AnyFrame], frame: AnyFrame, *, is_cleaner: bool = False) -> None:
        """Keep the better reading. One from samples that are cleaner need not be closer yet."""
        old = member.frame
        if frame.packets < old.packets or not frame.error_power < math.inf:
            return
        has_gained = frame.passed or frame.packets > old.packets
        if has_gained or is_cleaner or frame.error_power < old.error_power:
            member.frame = frame
            is_alone = not (frame.is_nulled or self.neighbours(member))
            least = _LEAST_PROGRESS_ALONE if is_alone else _LEAST_PROGRESS
            member.version += has_gained or frame.error_power < least * old.error_power
            member.is_searched &= not frame.passed
            self._review()

    def add(self, frame: AnyFrame) -> None:
        """One that a search has found. What it hides shows only once it has been subtracted."""
        self.members.append(Member(frame, frame.found_at, is_searched=not frame.passed))
        self._review()

    def _review(self) -> None:
        for cached in ("wanted", "to_mend"):
            vars(self).pop(cached, None)

    def _has_room(self, on_air: Iterable[Member[AnyFrame]]) -> bool:
        return len({member.frame.user for member in on_air} - {None}) < self.medium.listed_users

    def _room_in(self, span: range) -> range:
        """From the first to the last place at which some listed user may have begun a frame."""
        reported = self.medium.reported
        start, stop = max(span.start, reported.start), min(span.stop, reported.stop)
        taken = {member: self.reach(member) for member in self.members}
        edges = {edge for each in taken.values() for edge in (each.start, each.stop)}
        free = [
            piece
            for piece in pairwise(sorted(e for e in edges | {start, stop} if start <= e <= stop))
            if self._has_room(member for member in taken if piece[0] in taken[member])
        ]
        return range(free[0][0], free[-1][1]) if free else range(0)


AnyMember = Member[Any]
AnyOverlap = Overlap[Any]


def merged(spans: Iterable[range], gap: int = 0) -> list[range]:
    """In order, with those joined that lie no further apart than `gap`."""
    joined: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if joined and span.start <= joined[-1].stop + gap:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, span.stop))
        else:
            joined.append(span)
    return joined
