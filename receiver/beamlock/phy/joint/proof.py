"""Whether a user that the joint fit has found, and whose checksum failed, really sent."""

import math
from collections.abc import Sequence

from beamlock.phy.joint.attempt import Attempt
from beamlock.phy.training.presence import Presence
from beamlock.phy.user_decoder import Decoded, UserDecoder

# What the model misses of a strong user lies at least this far below it.
_FAINT_DB = 15.0
# The EVM of so many random symbols lies seven deviations above what shows a constellation.
_SYMBOLS_TO_PROVE = 600
# Fewer must lie twice as near: further than any fit to the decisions can draw random ones.
_FEW_SYMBOLS, _MARGIN_FOR_FEW = 48, 2.0


class Proof:
    """Two sieves for an attempt's users: a loose one before any remedy, and a strict one after."""

    def __init__(self, presence: Presence, decoders: Sequence[UserDecoder]) -> None:
        self._presence, self._decoders = presence, decoders

    def plausible(self, attempt: Attempt) -> Attempt:
        """With the users who are worth further attempts."""
        return attempt.only(
            [row for row in range(len(attempt.users)) if self._may_be(attempt, row)]
        )

    def proven(self, attempt: Attempt) -> Attempt:
        """With the users that their data prove, or their training with proven users taken out.

        Taking out anyone else would be circular: enough users' fits can explain any block.
        """
        channels, fit = attempt.channels, attempt.fit
        pairs = zip(channels.users, attempt.users, strict=True)
        proven = {k for k, (_, d) in pairs if d.contents or self._data_prove(k, d)}
        while doubtful := [(row, k) for row, k in enumerate(channels.users) if k not in proven]:
            block = attempt.cleaned_training(*(k for k in fit.users if k not in proven))
            fitted = fit.unknowns[[k in proven for k in fit.users]].sum(axis=0).mean()
            shown = {
                k
                for row, k in doubtful
                if self._presence.alone(block, k, channels.cfos[row], channels.peak_z[row], fitted)
            }
            if not shown:
                break
            proven |= shown
        return attempt.only([row for row, k in enumerate(channels.users) if k in proven])

    def _data_prove(self, user: int, decoded: Decoded) -> bool:
        decoder = self._decoders[user]
        size = int(decoder.allocation.is_data.sum())
        if size >= _SYMBOLS_TO_PROVE:
            return decoder.shows_constellation(decoded)
        return size >= _FEW_SYMBOLS and decoder.shows_constellation(decoded, _MARGIN_FOR_FEW)

    def _may_be(self, attempt: Attempt, row: int) -> bool:
        decoded = attempt.users[row].decoded
        if decoded.contents:
            return True
        if not math.isfinite(decoded.evm):
            return False
        channels, user = attempt.channels, attempt.channels.users[row]
        snrs_db = [each.equalized.snr_db or 0.0 for each in attempt.users]
        # What the model misses of a strong user can pass for training, but not for data.
        is_faint = snrs_db[row] < max(snrs_db) - _FAINT_DB
        if is_faint and not self._decoders[user].shows_constellation(decoded):
            return False
        block = attempt.cleaned_training(user)
        return self._presence.alone(block, user, channels.cfos[row], channels.peak_z[row], 0)
