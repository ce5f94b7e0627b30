"""Tracking again, for a sender whose clock or phase is far worse than the tracker expects."""

import math
from dataclasses import replace

from beamlock.phy.tracker import Oscillators
from beamlock.phy.user_decoder import DecodedUser
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# The pilots alone still tell a slope and a phase that move this much in a block.
_POOR = Oscillators(700e-6, math.radians(20) ** 2)
# A block with this many times the error that was foretold has slipped.
_SLIPPED = 3.0


def _slipped_rows(state: AlignedFrame) -> list[int] | None:
    if state.is_refined:
        return None
    users = state.attempt.users
    return [row for row in state.failed_rows if users[row].decoded.misfits.max() > _SLIPPED] or None


def _track_loosely(state: AlignedFrame, rows: list[int]) -> AlignedFrame:
    users = state.attempt.users.copy()
    for row in rows:
        equalized, old = users[row]
        new = state.receiver.fitter.decoder_of(users[row])(equalized, _POOR)
        if new.contents or new.error_power < old.error_power:
            users[row] = DecodedUser(equalized, new)
    return replace(state, attempt=replace(state.attempt, users=users))


RETRACK = Remedy("retrack", 0.5, _slipped_rows, _track_loosely, most_tries=1)
