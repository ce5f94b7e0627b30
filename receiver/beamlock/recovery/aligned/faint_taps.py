"""Detecting afresh the users who look clean and yet fail, without the faint taps.

The faint dimensions of the delay basis serve only the band's outermost carriers. In a crowd they
can fit a wrong decision there so well that it stays.
"""

from dataclasses import replace

import numpy as np

from beamlock.phy.joint.receiver import LEAST_GUESS_VARIANCE
from beamlock.recovery.aligned.state import AlignedFrame
from beamlock.recovery.loop import Remedy


def _looks_clean(state: AlignedFrame) -> bool:
    decoder_of = state.receiver.fitter.decoder_of
    return any(decoder_of(user).looks_clean(user.decoded) for user in state.failed)


def _detect_afresh(state: AlignedFrame, _: bool) -> AlignedFrame:
    attempt, rows = state.attempt, state.failed_rows
    sent, taps = state.receiver.fitter.guesses(attempt.users).sent, attempt.channels.taps.copy()
    priors = np.full(len(sent), LEAST_GUESS_VARIANCE, np.float32)
    sent[rows, 1:], priors[rows] = 0, 1
    taps[:, attempt.channels.window.faint_dimensions] = 0
    plain = replace(attempt, channels=replace(attempt.channels, taps=taps))
    again = state.receiver.decode_again(plain, rows, sent, priors).users
    users = [
        new if new.decoded.contents else old for old, new in zip(attempt.users, again, strict=True)
    ]
    return state.refined(replace(plain, users=users))


DROP_FAINT_TAPS = Remedy("faint_taps", 1.5, _looks_clean, _detect_afresh)
