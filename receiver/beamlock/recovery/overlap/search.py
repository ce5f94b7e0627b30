"""Subtract the frames that have passed, and search what is left for those that they hid."""

from beamlock.recovery.loop import Remedy
from beamlock.recovery.overlap.state import AnyOverlap


def _first_span(overlap: AnyOverlap) -> range | None:
    return next(overlap.to_search(), None)


def _search(overlap: AnyOverlap, span: range) -> AnyOverlap:
    def is_inside(other: range) -> bool:
        return other.start < span.stop and span.start < other.stop

    for member in [member for member in overlap.members if is_inside(overlap.reach(member))]:
        if member.frame.passed and member.subtracted != member.version:
            overlap.subtract(member)
        member.is_searched = True
    overlap.unexplained = [other for other in overlap.unexplained if not is_inside(other)]
    known = [member.frame for member in overlap.members]
    for frame in overlap.medium.find(overlap.residual.read, span, known):
        overlap.add(frame)
    return overlap


SEARCH = Remedy("overlap_search", 3.0, _first_span, _search, is_repeatable=True)
