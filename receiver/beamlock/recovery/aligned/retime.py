"""Moving the frame, where paths lie outside its window of delays."""

import numpy as np

from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# What users this weak spill out of the window is lost in the noise.
_WEAK_DB = 0.0


def _better_offset(state: AlignedFrame) -> int | None:
    attempt, receiver = state.attempt, state.receiver
    is_strong = any((user.equalized.snr_db or 0.0) > _WEAK_DB for user in attempt.users)
    if state.is_refined or not (state.is_somebody_missing or is_strong or state.has_hope):
        return None
    found, retimer = attempt.channels.users, receiver.retimer
    paths = np.zeros(receiver.grid.fft_size)
    if absent := [k for k in range(len(receiver.decoders)) if k not in found]:
        paths += retimer.paths(attempt.cleaned_training(), absent, receiver.sync.trial_cfos)
    if not (state.failed_rows or paths.any()):
        return None
    for row, user in enumerate(found):
        cfo = attempt.channels.cfos[row : row + 1]
        paths += retimer.paths(attempt.cleaned_training(user), [user], cfo)
    return retimer.offset(paths) or None


def _move(state: AlignedFrame, samples: int) -> AlignedFrame:
    return state.begun(None, samples)


RETIME = Remedy("retime", 2, _better_offset, _move, most_tries=1)
