"""Fit a frame's channel to its decisions, null what that leaves by MVDR, and decode again."""

import math

from beamlock.phy.spatial.single_user import refit
from beamlock.recovery.loop import Remedy
from beamlock.recovery.overlap.state import AnyMember, AnyOverlap


def _has_new_decisions(overlap: AnyOverlap) -> AnyMember | None:
    for member in overlap.to_mend:
        if member.frame.error_power < math.inf and member.refitted != member.version:
            return member
    return None


def _refit(overlap: AnyOverlap, member: AnyMember) -> AnyOverlap:
    member.refitted = member.version
    if overlap.may_work_on(member):
        decisions = member.frame.decisions()
        overlap.offer(member, member.frame.decode_with(decisions, refit(decisions)))
    return overlap


REFIT = Remedy("overlap_refit", 1.5, _has_new_decisions, _refit, is_repeatable=True)
