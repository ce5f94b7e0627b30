"""The SNR at which one packet in a hundred is lost."""

import math
from collections.abc import Callable

import numpy as np

from beamlock.dtypes import Indices

LOSS = 0.01
_LOWEST_DB, _HIGHEST_DB = -20.0, 60.0


def threshold_db(loss_at: Callable[[float], float], start_db: float, step_db: float) -> float:
    """Walk from `start_db` to the two SNRs, `step_db` apart, between which the loss crosses 1%,
    and interpolate its logarithm. NaN if it never does."""
    snr_db, before = start_db, loss_at(start_db)
    step_db *= 1 if before > LOSS else -1
    while _LOWEST_DB < snr_db < _HIGHEST_DB:
        loss = loss_at(snr_db + step_db)
        if (loss > LOSS) != (before > LOSS):
            if not (loss and before):  # no logarithm: a straight line errs on the high side
                return snr_db + step_db * (before - LOSS) / (before - loss)
            return snr_db + step_db * math.log(before / LOSS) / math.log(before / loss)
        snr_db, before = snr_db + step_db, loss
    return math.nan


class Survivors:
    """The loss among packets whose noise is only scaled with the SNR.

    One that passed is taken to pass at any higher SNR too, and is not decoded again.
    """

    def __init__(self, fails: Callable[[Indices, float], np.ndarray], packets: int) -> None:
        self._fails, self._passed_db = fails, np.full(packets, np.inf)

    def __call__(self, snr_db: float) -> float:
        doubtful = np.flatnonzero(self._passed_db > snr_db)
        failed = self._fails(doubtful, snr_db)
        self._passed_db[doubtful[~failed]] = snr_db
        return float(failed.sum() / self._passed_db.size)
