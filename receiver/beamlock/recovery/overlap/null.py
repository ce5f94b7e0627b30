"""Read a frame again from its training, nulling by MVDR what is on the air as it begins."""

from typing import Any

from beamlock.recovery.loop import Remedy
from beamlock.recovery.overlap.state import AnyOverlap, Member


def _is_unnulled(overlap: AnyOverlap) -> Member[Any] | None:
    for member in overlap.to_mend:
        if not member.frame.is_nulled and NULL.name not in member.tried:
            return member
    return None


def _null(overlap: AnyOverlap, member: Member[Any]) -> AnyOverlap:
    member.tried[NULL.name] = True
    if overlap.may_work_on(member):
        overlap.offer(member, member.frame.read_again(overlap.reader_for(member)))
    return overlap


NULL = Remedy("overlap_null", 2.0, _is_unnulled, _null, is_repeatable=True)
