"""Finds users one after another in what the others leave, and fits them all together."""

import math

import numpy as np

from beamlock.dtypes import Doubles, Indices, Samples
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.sync.channels import Channels, TrainingResidual
from beamlock.phy.joint.sync.delay_window import DelayWindow
from beamlock.phy.joint.sync.fit import release, settle
from beamlock.phy.joint.sync.fit_results import pool_z_scores, read_fit, thermal_noise
from beamlock.phy.joint.sync.fit_search import PARTS, search
from beamlock.phy.joint.sync.fit_state import LEAST_NOISE, Fit
from beamlock.simd.columns import split_columns
from beamlock.simd.jit import require
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import complex_lanes, real_lanes, vectors_for

# A plausible user is decoded, but must still pass a CRC or the presence test to be reported.
# A certain one's CFO is never searched for again.
_PLAUSIBLE_Z = 4.5
_CERTAIN_Z = 9.0
# Each round uncovers users some 10 dB weaker, so this is more than any converter's range.
_MOST_ROUNDS = 8
# Two searches that end this near, in carriers, found the same peak.
_SAME_CFO = 0.2
# A strong user's sidelobes on other carriers stay under this share of its z-score.
_SIDELOBE_Z_SHARE = 0.4
# Trial CFOs lie at most this far apart, in carriers. Missing by half of it leaves −13 dB to fit.
_CFO_STEP = 0.25
_NO_LIMITS = np.zeros(0)


class WindowFit:
    def __init__(self, grid: ResourceGrid, antennas: int, max_cfo: float) -> None:
        size, beams, users = grid.fft_size, antennas, len(grid.users)
        count = max(1, math.ceil(2 * max_cfo / _CFO_STEP))
        self._trial_cfos = (np.arange(count) - (count - 1) / 2) * 2 * max_cfo / count
        self._is_wide = self._trial_cfos[-1] > 0.5
        self._users, self._beams, self._carriers = users, beams, grid.carriers.size
        vectors = vectors_for(beams)
        self._residual = complex_lanes(vectors, size)
        self._fitted = complex_lanes(users, vectors, size)
        self._fits: dict[int, Fit] = {}
        self._peak_z, self._pooled_z = np.zeros(users), np.zeros(users)
        if beams > LANES:
            require(thermal_noise)

    def __call__(
        self,
        beams: Samples,
        window: DelayWindow,
        delays: Indices,
        users: list[int],
        safe_snrs: Doubles | None,
    ) -> tuple[Channels, TrainingResidual]:
        """`JointSync`'s call, for `users` in windows that begin at `delays[user]`."""
        fit = self._start(window, delays)
        split_columns(beams, fit.residual)
        limits = _NO_LIMITS if safe_snrs is None else safe_snrs
        found, noise_floor, is_rough = self._find(fit, users, limits)
        rows = np.array(sorted(found), np.int64)
        if fit.beams > LANES and not is_rough:
            thermal = thermal_noise(fit.residual, fit.unknowns, rows, fit.beams)
            noise_floor = min(noise_floor, thermal + LEAST_NOISE)

        taps = np.empty((rows.size, window.profile.size, fit.beams), np.complex64)
        left, unknowns = np.empty_like(beams), np.empty((rows.size, fit.beams), np.float32)
        errors = np.empty(rows.size, np.float32)
        read_fit(fit, rows, taps, left, unknowns, errors)
        channels = Channels(
            users=rows.tolist(),
            cfos=fit.cfos[rows],
            window=window,
            delays=delays[rows],
            taps=taps,
            errors=errors,
            peak_z=self._peak_z[rows].tolist(),
            noise_power=fit.assumed_noise.ravel()[: fit.beams].copy(),
            noise_floor=max(noise_floor, LEAST_NOISE),
            is_rough=is_rough,
        )
        return channels, TrainingResidual(
            left, unknowns, fit.carriers, fit.trainings, channels.users, channels.cfos, taps.copy()
        )

    def _start(self, window: DelayWindow, delays: Indices) -> Fit:
        users, (vectors, size), dimensions = (
            self._users,
            self._residual.shape[:2],
            window.profile.size,
        )
        if window.width not in self._fits:
            self._fits[window.width] = Fit(
                trainings=np.zeros((0, 0, 0), np.complex64),
                expected_profile=window.profile,
                carriers=self._carriers,
                beams=self._beams,
                residual=self._residual,
                fitted=self._fitted,
                taps=complex_lanes(users, vectors, dimensions),
                profiles=np.zeros((users, dimensions)),
                unknowns=real_lanes(users, vectors),
                z_scores=real_lanes(users, vectors),
                measured_noise=real_lanes(vectors),
                assumed_noise=real_lanes(vectors),
                cfos=np.zeros(users),
                block=complex_lanes(size),
                projected=complex_lanes(PARTS * dimensions),
                tap_powers=real_lanes(dimensions),
            )
        return Fit(window.trainings_from(delays), *self._fits[window.width][1:])

    def _find(self, fit: Fit, users: list[int], limits: Doubles) -> tuple[list[int], float, bool]:
        """Those of `users` that show, in the order found, and what `settle` says of their fit."""
        found: list[int] = []
        before: dict[int, float] = {}
        outcome = None
        for rounds_left in reversed(range(_MOST_ROUNDS if users else 0)):
            new = self._acquire(fit, [k for k in users if k not in found])
            if not new:
                break
            found += new
            # A user who is still missing may hide under what a rough fit leaves.
            outcome = settle(
                fit, np.array(found), limits if len(found) == self._users else _NO_LIMITS
            )
            peak_z, pooled_z = self._z_scores(fit)
            uncertain = [k for k in new if peak_z[k] < _CERTAIN_Z]
            # Once a fresh search gives the same answer, there is nothing more to learn.
            stable = all(k in before and abs(fit.cfos[k] - before[k]) < _SAME_CFO for k in new)
            before = {k: fit.cfos[k] for k in uncertain}
            if stable or not rounds_left:
                uncertain = [k for k in uncertain if pooled_z[k] < _PLAUSIBLE_Z]
            for k in uncertain:
                release(fit, k)
                found.remove(k)
            if stable or len(found) == len(users):
                break
        return found, *(outcome or settle(fit, np.array(found, np.int64), _NO_LIMITS))

    def _acquire(self, fit: Fit, users: list[int]) -> list[int]:
        """Those of `users` that show in the residual, strongest first, with a coarse CFO each."""
        search(fit, np.array(users, np.int64), self._trial_cfos)
        peak_z, pooled_z = self._z_scores(fit)
        # Beside a user that is not yet removed, a faint showing may be on the wrong carrier, and
        # must wait. Within one carrier there is no such risk, and a fit of all at once is better.
        sidelobe_z = _SIDELOBE_Z_SHARE * max([peak_z[k] for k in users])
        least = min(_CERTAIN_Z, sidelobe_z) if self._is_wide else 0.0
        new = [k for k in users if pooled_z[k] >= _PLAUSIBLE_Z and peak_z[k] >= least]
        return sorted(new, key=pooled_z.__getitem__, reverse=True)

    def _z_scores(self, fit: Fit) -> tuple[list[float], list[float]]:
        """Each user's in its best beam, and over all beams."""
        pool_z_scores(fit.z_scores, fit.beams, self._peak_z, self._pooled_z)
        return self._peak_z.tolist(), self._pooled_z.tolist()
