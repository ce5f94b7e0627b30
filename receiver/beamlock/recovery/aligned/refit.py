"""The channels again, with the whole frame's decisions as training and cancelled.

It mends the noise of a single training block, and frees about one user of a crowd each time.
"""

from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy


def _is_worth_it(state: AlignedFrame) -> bool:
    return bool(state.mendable_rows) and (state.wants_symbols or state.has_hope)


def _refit(state: AlignedFrame, _: bool) -> AlignedFrame:
    rows = [row for row in state.failed_rows if row not in state.followed_rows]
    return state.refined(state.receiver.refit(state.attempt, rows))


REFIT = Remedy("refit", 2, _is_worth_it, _refit, most_tries=12)
