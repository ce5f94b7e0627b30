"""Subtract the frames that lie on one which has failed, and read that again.

Those that have passed are known exactly. Failing that, the others' decisions must do.
"""

from typing import Any, NamedTuple

from beamlock.recovery.loop import Remedy
from beamlock.recovery.overlap.refit import REFIT
from beamlock.recovery.overlap.state import AnyOverlap, Member


class _Plan(NamedTuple):
    """Whom to subtract, in this order, for whose sake."""

    member: Member[Any]
    others: list[Member[Any]]


def _is_new(name: str, member: Member[Any], others: list[Member[Any]]) -> bool:
    return bool(others) and member.tried.get(name) != _versions(others)


def _versions(members: list[Member[Any]]) -> dict[Member[Any], int]:
    return {member: member.version for member in members}


def _lies_under_passed(overlap: AnyOverlap) -> _Plan | None:
    for member in overlap.to_mend:
        others = [other for other in overlap.neighbours(member) if other.frame.passed]
        if _is_new(CANCEL.name, member, others):
            return _Plan(member, others)
    return None


def _cancel(overlap: AnyOverlap, plan: _Plan) -> AnyOverlap:
    plan.member.tried[CANCEL.name] = _versions(plan.others)
    for other in plan.others:
        if other.subtracted != other.version:
            overlap.subtract(other)
    return _read_again(overlap, plan.member)


def _lies_under_guesses(overlap: AnyOverlap) -> _Plan | None:
    for member in overlap.to_mend:
        others = [other for other in overlap.neighbours(member) if other.can_be_subtracted]
        if _is_new(CANCEL_GUESSES.name, member, others):
            return _Plan(member, others)
    return None


def _cancel_guesses(overlap: AnyOverlap, plan: _Plan) -> AnyOverlap:
    """A filter takes in a little of whatever else is there, so all are fitted anew."""
    member, others = plan
    member.tried[CANCEL_GUESSES.name] = _versions(others)
    if member.can_be_subtracted and member.subtracted != member.version:
        overlap.subtract(member)
    for other in sorted(others, key=lambda other: other.frame.passed):
        overlap.subtract(other)
    return _read_again(overlap, member)


def _read_again(overlap: AnyOverlap, member: Member[Any]) -> AnyOverlap:
    if overlap.may_work_on(member):
        overlap.offer(member, member.frame.read_again(overlap.reader_for(member)), is_cleaner=True)
        member.tried.pop(REFIT.name, None)
    return overlap


CANCEL = Remedy("overlap_cancel", 3.0, _lies_under_passed, _cancel, is_repeatable=True)
CANCEL_GUESSES = Remedy(
    "overlap_cancel_guesses", 5.0, _lies_under_guesses, _cancel_guesses, is_repeatable=True
)
