"""Starting a crowd again, where decisions that were trusted too soon have led its fit astray."""

import numpy as np

from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy

# For each refit: how many times noisier the symbols are taken to be.
_CAUTIONS = (3.0,) * 12 + (2.0,) * 2 + (1.0,) * 4
# So far above a safe SNR, not even a fade explains a lost packet.
_STUCK = 4.0
# A crowd has more unknowns than this for each carrier, in its fullest beam.
_CROWDED_LOAD = 0.5


def _is_stuck(state: AlignedFrame) -> bool:
    """Whether a few users of a crowd fail, though noise cannot have cost them their packets."""
    attempt, channels = state.attempt, state.attempt.channels
    if state.followed_rows or not 0 < 2 * len(state.failed_rows) < len(attempt.users):
        return False
    if attempt.fit.unknowns.sum(axis=0).max() < _CROWDED_LOAD * attempt.fit.carriers:
        return False
    noise = attempt.noise_power * attempt.frame.scale**2 * attempt.fit.carriers
    return any(
        np.vdot(channels.taps[row], channels.taps[row]).real
        > _STUCK * state.receiver.decoders[channels.users[row]].margin.safe_snr * noise
        for row in state.failed_rows
    )


def _restart(state: AlignedFrame, _: bool) -> AlignedFrame:
    again = state.begun(state.attempt.frame.basis, noise_power=state.attempt.noise_power)
    for caution in _CAUTIONS:
        if again.failed_rows:
            again = again.refined(state.receiver.refit(again.attempt, again.failed_rows, caution))
    return again


RESTART = Remedy("restart", len(_CAUTIONS), _is_stuck, _restart, most_tries=1)
