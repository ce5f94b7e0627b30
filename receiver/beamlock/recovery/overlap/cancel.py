"""Subtract the frames that lie on one which has failed, and read that again.

Those that have passed are known exactly. For the others, their decisions must do.
"""

from beamlock.recovery.loop import Remedy
from beamlock.recovery.overlap.state import AnyMember, AnyOverlap


def _versions_on(overlap: AnyOverlap, member: AnyMember) -> dict[AnyMember, int]:
    return {other: other.version for other in overlap.neighbours(member) if other.can_be_subtracted}


def _lies_under_news(overlap: AnyOverlap) -> AnyMember | None:
    return next(
        (m for m in overlap.to_mend if _versions_on(overlap, m) not in ({}, m.cancelled)), None
    )


def _cancel(overlap: AnyOverlap, member: AnyMember) -> AnyOverlap:
    member.cancelled = _versions_on(overlap, member)
    # A filter takes in a little of whatever else is there. So the frame's own guesses go first,
    # and the others are all fitted anew.
    if member.can_be_subtracted and member.subtracted != member.version:
        overlap.subtract(member)
    for other in sorted(member.cancelled, key=lambda other: other.frame.passed):
        overlap.subtract(other)
    if overlap.may_work_on(member):
        overlap.offer(member, member.frame.read_again(overlap.reader_for(member)), is_cleaner=True)
        member.refitted = None
    return overlap


CANCEL = Remedy("overlap_cancel", 4.0, _lies_under_news, _cancel, is_repeatable=True)
