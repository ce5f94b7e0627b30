"""Moving one or two symbols of a clean constellation to their neighbours, and testing the CRC.

Where users outnumber what the frame can tell apart, a fit can hide a wrong decision. The symbol
then lies near the wrong point, but less near than the others do.
"""

from dataclasses import replace

from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# Fitting the right packet brings the symbol back within so many passes.
_MOST_FITS = 4


def _clean_rows(state: AlignedFrame) -> list[int] | None:
    users, decoder_of = state.attempt.users, state.receiver.fitter.decoder_of
    return [
        r for r in state.failed_rows if decoder_of(users[r]).looks_clean(users[r].decoded)
    ] or None


def _move_outliers(state: AlignedFrame, rows: list[int]) -> AlignedFrame:
    receiver, users, mended = state.receiver, state.attempt.users.copy(), []
    for row in rows:
        if right := receiver.fitter.decoder_of(users[row]).mended(users[row].decoded):
            users[row] = users[row]._replace(decoded=right)
            mended.append(row)
    attempt = replace(state.attempt, users=users)
    for _ in range(_MOST_FITS if state.wants_symbols else 0):
        if mended:
            attempt = receiver.refit(attempt, mended)
            for row in [row for row in mended if attempt.users[row].decoded.contents]:
                users[row] = attempt.users[row]
                mended.remove(row)
            attempt.users = users
    return state.refined(attempt)


MOVE_OUTLIERS = Remedy("outliers", 1, _clean_rows, _move_outliers)
