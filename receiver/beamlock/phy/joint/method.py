"""The joint receiver: one cheap attempt, and dearer ones only while something is missing."""

from operator import attrgetter

import numpy as np

from beamlock.antennas.basis import Basis, whitened
from beamlock.config import Config
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.attempt import Attempt, Attempts
from beamlock.phy.joint.retime import Retimer
from beamlock.phy.user_decoder import UserDecoder
from beamlock.standards.native.methods.method import FrameAt, Heard, Reception

# A crowd frees about one user with each.
_MOST_REFINEMENTS = 10
# A refinement that adds no packet and fewer bits a carrier than this, per user, is the last.
_LEAST_GAIN_BITS = 0.03
# A user on a calibrated line has a higher `array_fit`, up to a spread of about ±25°.
_LEAST_LINE_FIT = 0.7
# With fewer unknowns a carrier in the mean beam, the FFT's beams do as well as any.
_CROWDED_LOAD = 0.4

# For each refinement of each further start: how many times noisier the symbols are taken to be.
_CAUTIONS = ((3.0,) * 12 + (2.0,) * 2 + (1.0,) * 4, (6.0,) * 10 + (3.0,) * 10 + (1.0,) * 4)
# What users this weak spill out of the window is lost in the noise.
_WEAK_DB = 0.0

_merit = attrgetter("merit")


def _is_smeared(attempt: Attempt) -> bool:
    """Whether the users crowd every beam of a line that is evidently not calibrated."""
    fits = [equalized.array_fit for equalized in attempt.equalized]
    if not fits or any(fit is None or fit > _LEAST_LINE_FIT for fit in fits):
        return False
    return bool(attempt.fit.unknowns.sum(axis=0).mean() > _CROWDED_LOAD * attempt.fit.carriers)


def _is_strong(attempt: Attempt) -> bool:
    return any((equalized.snr_db or 0.0) > _WEAK_DB for equalized in attempt.equalized)


class JointMethod:
    def __init__(self, config: Config, grid: ResourceGrid, decoders: list[UserDecoder]) -> None:
        self._config = config
        self._attempts = Attempts(config, grid, decoders)
        self._retimer = Retimer(grid, config.array.antennas, config.sync.max_cfo)

    def warm_up(self) -> None:
        self._attempts.warm_up()

    def receive(self, frame_at: FrameAt, retries: bool, precise: bool = True) -> Reception:
        offset, best = self._best_attempt(frame_at, retries, precise)
        retries_skipped = not retries and best.failures > 0
        self._attempts.drop_unproven(best)
        heard = list(map(Heard, best.equalized, best.decoded))
        return Reception(offset, heard, retries_skipped, best.is_hopeless)

    def _best_attempt(self, frame_at: FrameAt, retries: bool, precise: bool) -> tuple[int, Attempt]:
        """How far it moved the frame, and the attempt."""
        attempts, samples, offset = self._attempts, frame_at(0), 0
        best = attempts.begin(samples, attempts.shape.basis(attempts.bases, samples), precise)
        if not self._is_incomplete(best):
            return offset, best

        def better(basis: Basis, noise_power: float | None = None) -> Attempt:
            return max(best, attempts.begin(samples, basis, True, noise_power), key=_merit)

        first, has_hope = best, precise or not best.failures or attempts.has_hope(best)
        if best.is_rough and best.failures and has_hope:
            best = better(best.frame.basis)
        # Not sooner: a shortcut must cost no packet, however busy the daemon is.
        if not retries:
            return offset, best
        may_move = has_hope or len(best.decoded) < len(self._config.users) or _is_strong(best)
        if may_move and self._is_incomplete(best) and (move := self._better_offset(best)):
            moved = attempts.begin(frame_at(move), best.frame.basis, True)
            if moved.merit > best.merit:
                offset, best, samples = move, moved, moved.frame.samples
        if self._is_incomplete(best) and _is_smeared(best):
            best = better(attempts.bases.principal(samples))
        if self._is_incomplete(best) and (
            white := whitened(best.frame.basis, best.fit.residual(), best.channels.noise_power)
        ):
            best = better(white, best.noise_power)

        if not has_hope and (best is first or not attempts.has_hope(best)) and best.failures:
            best.is_hopeless = True
            return offset, best
        for _ in range(_MOST_REFINEMENTS):
            packets, bits = best.merit
            if not (best.failures and np.isfinite(bits) and (precise or attempts.has_hope(best))):
                break
            attempts.refine(best)
            if best.merit < (packets, bits + _LEAST_GAIN_BITS * best.failures):
                break
        attempts.detect_afresh(best)
        attempts.mend(best)
        # Decisions that were trusted too soon may have led a crowd's fit astray.
        for cautions in _CAUTIONS:
            if not (0 < 2 * best.failures < len(best.decoded) and attempts.is_stuck(best)):
                break
            again = attempts.begin(samples, best.frame.basis, True, best.noise_power)
            for caution in cautions:
                if again.failures:
                    attempts.refine(again, caution)
            attempts.detect_afresh(again)
            attempts.mend(again)
            best = max(best, again, key=_merit)
        return offset, best

    def _is_incomplete(self, attempt: Attempt) -> bool:
        return attempt.merit[0] < len(self._config.users)

    def _better_offset(self, attempt: Attempt) -> int:
        found = attempt.channels.users
        paths = np.zeros(self._config.waveform.fft_size)
        if absent := [k for k in range(len(self._config.users)) if k not in found]:
            residual = attempt.cleaned_training()
            paths += self._retimer.paths(residual, absent, self._attempts.sync.trial_cfos)
        if not (attempt.failures or paths.any()):
            return 0
        for row, user in enumerate(found):
            cfo = attempt.channels.cfos[row : row + 1]
            paths += self._retimer.paths(attempt.cleaned_training(user), [user], cfo)
        return self._retimer.offset(paths)
