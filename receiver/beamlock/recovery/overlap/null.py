"""Read a frame again from its training, nulling by MVDR what is on the air as it begins."""

from beamlock.recovery.loop import Remedy
from beamlock.recovery.overlap.state import AnyMember, AnyOverlap


def _is_unnulled(overlap: AnyOverlap) -> AnyMember | None:
    return next((m for m in overlap.to_mend if not (m.frame.is_nulled or m.was_nulled)), None)


def _null(overlap: AnyOverlap, member: AnyMember) -> AnyOverlap:
    member.was_nulled = True
    if overlap.may_work_on(member):
        overlap.offer(member, member.frame.read_again(overlap.reader_for(member)))
    return overlap


NULL = Remedy("overlap_null", 2.0, _is_unnulled, _null, is_repeatable=True)
