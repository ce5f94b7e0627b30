"""Subtract the frames that lie on one which has failed, and read that again.

Those that have passed are known exactly. Failing that, the others' decisions must do.
"""

from functools import partial

from beamlock.recovery.loop import Remedy
from beamlock.recovery.overlap.state import AnyMember, AnyOverlap

_Plan = tuple[AnyMember, dict[AnyMember, int]]
"""A frame that has failed, and those on it with their versions."""


def _lies_under_news(overlap: AnyOverlap, *, guesses: bool) -> _Plan | None:
    for member in overlap.to_mend:
        others = {
            other: other.version
            for other in overlap.neighbours(member)
            if other.frame.passed or (guesses and other.can_be_subtracted)
        }
        if others and others != member.cancelled.get(guesses):
            return member, others
    return None


def _cancel(overlap: AnyOverlap, plan: _Plan, *, guesses: bool) -> AnyOverlap:
    member, others = plan
    member.cancelled[guesses] = others
    # A filter takes in a little of whatever else is there. With the frame's own guesses out of the
    # way, those that are fitted anew take none of it.
    if guesses and member.can_be_subtracted and member.subtracted != member.version:
        overlap.subtract(member)
    for other in sorted(others, key=lambda other: other.frame.passed):
        if guesses or other.subtracted != other.version:
            overlap.subtract(other)
    if overlap.may_work_on(member):
        overlap.offer(member, member.frame.read_again(overlap.reader_for(member)), is_cleaner=True)
        member.refitted = None
    return overlap


def _remedy(name: str, passes: float, *, guesses: bool) -> Remedy[AnyOverlap]:
    sign, apply = partial(_lies_under_news, guesses=guesses), partial(_cancel, guesses=guesses)
    return Remedy(name, passes, sign, apply, is_repeatable=True)


CANCEL = _remedy("overlap_cancel", 3.0, guesses=False)
CANCEL_GUESSES = _remedy("overlap_cancel_guesses", 5.0, guesses=True)
