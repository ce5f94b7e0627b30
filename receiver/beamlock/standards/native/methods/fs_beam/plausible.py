"""Which of FS-BEAM's estimates belong to a user who is sending. The paper assumes that all do."""

import numpy as np
from scipy.special import betaincc

from beamlock.dtypes import Samples
from beamlock.standards.native.methods.fs_beam.estimator import UserBeams
from beamlock.standards.native.methods.fs_beam.training_fit import (
    cfo_rotation,
    energy,
    fit_training,
)

# For one window. It may be loose, because the data blocks have the last word.
_FALSE_ALARM_RATE = 1e-6
_MOST_RIVALS = 4


def plausible_users(
    users: list[UserBeams], bases: Samples, beams: Samples, active_carriers: int
) -> list[UserBeams]:
    """Those whose training explains more of their window than chance would.

    A user among others explains little of it, so each also gets a try with the strongest
    rivals in that window taken out first.
    """
    _, taps, fft_size = bases.shape
    cfos = np.array([user.cfo for user in users])
    rivals = min(len(users) - 1, active_carriers // taps - 2, _MOST_RIVALS)

    def beats_chance(share: float, removed_users: int) -> bool:
        # A Beta law holds for one beam. A sum over beams strays less, so this errs to safety.
        others = active_carriers - (removed_users + 1) * taps
        return bool(betaincc(taps, others, np.clip(share, 0, 1)) < _FALSE_ALARM_RATE)

    def stands_out_among_rivals(user: UserBeams) -> bool:
        window = beams[:, user.window]
        rotated = bases * cfo_rotation(cfos, fft_size)[:, None, :]
        strength = energy(rotated.conj() @ window, 1).sum(1)
        strength[user.index] = -1
        chosen = np.append(np.argsort(-strength)[:rivals], user.index)
        before, after = (
            energy(fit_training(bases[fitted], cfos[fitted], window).residual, 0).sum()
            for fitted in (chosen[:-1], chosen)
        )
        return before > 0 and beats_chance(1 - after / before, rivals)

    return [
        user
        for user in users
        if beats_chance(user.share, 0) or (rivals > 0 and stands_out_among_rivals(user))
    ]
