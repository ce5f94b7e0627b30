"""Who sent the training block, with which CFO, through which channel: all users together."""

import math
from dataclasses import dataclass, replace

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.methods.joint.fit import release, settle
from beamlock.methods.joint.fit_results import pool_z_scores, read_fit, thermal_noise
from beamlock.methods.joint.fit_search import search
from beamlock.methods.joint.fit_state import FAINT_PROFILE, LEAST_NOISE, Fit
from beamlock.simd.columns import column_means, normalized, split_columns
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import complex_lanes, real_lanes, vectors_for
from beamlock.training.delay_basis import delay_model
from beamlock.training.null_distribution import NullDistribution
from beamlock.waveform.layout import Layout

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
# A beam's mean is plainly DC if it holds this many times what one carrier would.
_PLAIN_DC = 20.0
_DC_ROUNDS = 3
# A residual's mean over chance is exponential, with mean 1. It is DC from this ratio in one beam
# (1e-7 by chance), or if the beams' average lies so many standard peak_z high.
_LONE_DC, _COMMON_DC_Z = 16.0, 6.0
# The Wiener gain of a mean is 1 − chance/ratio. Chance is overstated, to leave clean beams alone.
_OWN_CHANCE, _COMMON_CHANCE = 6.0, 1.5
# The fit absorbs a part of the DC. Making up for more than this would amplify the noise.
_LEAST_DC_LEFT = 0.4


@dataclass(slots=True)
class Channels:
    """The users found, as indices into the configuration. Arrays follow that list."""

    users: list[int]
    cfos: Doubles
    taps: Samples
    """[user, dimension, beam]: `basis @ taps` times the symbols is a block's unitary FFT."""
    errors: Floats
    """[user], the expected energy of the error in `taps`."""
    peak_z: list[float]
    """How many standard deviations above chance each user stands in its best beam."""
    noise_power: Floats
    """[beam]"""
    noise_floor: float
    """The typical beam's noise power."""

    @property
    def deviations(self) -> list[float]:
        return self.peak_z

    def only(self, rows: list[int]) -> "Channels":
        return replace(
            self,
            users=[self.users[row] for row in rows],
            cfos=self.cfos[rows],
            taps=self.taps[rows],
            errors=self.errors[rows],
            peak_z=[self.peak_z[row] for row in rows],
        )


@dataclass(slots=True)
class TrainingResidual:
    """What the fit leaves of the training block."""

    left: Samples
    """[instant, beam]"""
    unknowns: Floats
    """[user, beam]"""
    carriers: int
    trainings: Samples
    users: list[int]
    cfos: Doubles
    taps: Samples

    def residual(self, keeping: int | None = None) -> Samples:
        """The block less all users that were found, except the user `keeping`."""
        if keeping is None:
            return self.left
        rotation = np.empty(len(self.left), np.complex64)
        row = self.users.index(keeping)
        fill_rotation(rotation, self.cfos[row])
        block: Samples = self.left + rotation[:, None] * self.trainings[keeping] @ self.taps[row]
        return block

    def dc_left(self) -> Samples | None:
        """The DC in each beam, or None if chance explains the residual's means."""
        means, ratios, typical, largest = column_means(self.left)
        beams = ratios.size
        if typical < 1 + _COMMON_DC_Z * (beams**-0.5 + 1 / beams) and largest < _LONE_DC:
            return None
        own_gains = 1 - _OWN_CHANCE / np.maximum(ratios, _OWN_CHANCE)
        gains = np.maximum(own_gains, 1 - _COMMON_CHANCE / typical)
        not_absorbed = np.maximum(1 - self.unknowns.sum(axis=0) / self.carriers, _LEAST_DC_LEFT)
        dc: Samples = (means * gains / not_absorbed).astype(np.complex64)
        return dc


class JointSync:
    """Finds users one after another in what the others leave, and fits them all together."""

    def __init__(self, config: Config, layout: Layout) -> None:
        size, beams, users = config.waveform.fft_size, config.array.antennas, len(config.users)
        basis, profile = delay_model(layout, config.taps)
        # The kernels take dimensions in pairs.
        self.basis = np.pad(basis, ((0, 0), (0, profile.size % 2)))
        trainings = np.array(
            [layout.blocks(self.basis.T * layout.training(user.id)).T for user in config.users],
            order="C",
        )
        self.trial_cfos = NullDistribution(layout, config.taps).cfo_grid(config.sync.max_cfo)
        vectors, dimensions = vectors_for(beams), self.basis.shape[1]
        self._fit = Fit(
            trainings=trainings * np.float32(math.sqrt(layout.carriers.size / size)),
            expected_profile=np.pad(profile / np.sum(profile**2), (0, profile.size % 2)),
            carriers=layout.carriers.size,
            beams=beams,
            residual=complex_lanes(vectors, size),
            fitted=complex_lanes(users, vectors, size),
            taps=complex_lanes(users, vectors, dimensions),
            profiles=np.zeros((users, dimensions)),
            unknowns=real_lanes(users, vectors),
            z_scores=real_lanes(users, vectors),
            measured_noise=real_lanes(vectors),
            assumed_noise=real_lanes(vectors),
            cfos=np.zeros(users),
            block=complex_lanes(size),
            projected=complex_lanes(dimensions),
            tap_powers=real_lanes(dimensions),
        )
        self._peak_z, self._pooled_z = np.zeros(users), np.zeros(users)

    @property
    def faint_dimensions(self) -> Indices:
        return np.flatnonzero(self._fit.expected_profile < FAINT_PROFILE)

    def warm_up(self) -> None:
        """Load the one kernel that only a false lead needs."""
        release(self._fit, 0)

    def fit_with_dc(self, beams: Samples) -> tuple[Channels, TrainingResidual, float, Samples]:
        """Fit `scale`·`beams` − `dc`, for a block at any level. Also returns those two."""
        beams, scale, dc = normalized(beams, _PLAIN_DC)
        for _ in range(_DC_ROUNDS):
            channels, fit = self(beams)
            if (dc_left := fit.dc_left()) is None:
                break
            dc += dc_left
            beams -= dc_left
        return channels, fit, scale, dc

    def __call__(self, beams: Samples) -> tuple[Channels, TrainingResidual]:
        """Fit `beams[instant, beam]`, a training block of mean power near 1 without its prefix."""
        fit = self._fit
        split_columns(beams, fit.residual)
        found: list[int] = []
        before: dict[int, float] = {}
        noise_floor = None
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            new = self._acquire([k for k in range(fit.cfos.size) if k not in found])
            if not new:
                break
            found += new
            noise_floor = settle(fit, np.array(found))
            peak_z, pooled_z = self._z_scores()
            uncertain = [k for k in new if peak_z[k] < _CERTAIN_Z]
            # Once a fresh search gives the same answer, there is nothing more to learn.
            stable = all(k in before and abs(fit.cfos[k] - before[k]) < _SAME_CFO for k in new)
            before = {k: fit.cfos[k] for k in uncertain}
            if stable or not rounds_left:
                uncertain = [k for k in uncertain if pooled_z[k] < _PLAUSIBLE_Z]
            for k in uncertain:
                release(fit, k)
                found.remove(k)
            if stable or len(found) == fit.cfos.size:
                break
        if noise_floor is None:
            noise_floor = settle(fit, np.array(found, np.int64))
        return self._results(sorted(found), max(noise_floor, LEAST_NOISE))

    def _acquire(self, users: list[int]) -> list[int]:
        """Those of `users` that show in the residual, strongest first, with a coarse CFO each."""
        search(self._fit, np.array(users, np.int64), self.trial_cfos)
        peak_z, pooled_z = self._z_scores()
        # Beside a user that is not yet removed, a faint showing may be on the wrong carrier, and
        # must wait. Within one carrier there is no such risk, and a fit of all at once is better.
        is_wide = self.trial_cfos[-1] > 0.5
        sidelobe_z = _SIDELOBE_Z_SHARE * max(peak_z[k] for k in users)
        least = min(_CERTAIN_Z, sidelobe_z) if is_wide else 0.0
        new = [k for k in users if pooled_z[k] >= _PLAUSIBLE_Z and peak_z[k] >= least]
        return sorted(new, key=lambda k: -pooled_z[k])

    def _z_scores(self) -> tuple[list[float], list[float]]:
        """Each user's in its best beam, and over all beams."""
        pool_z_scores(self._fit.z_scores, self._fit.beams, self._peak_z, self._pooled_z)
        return self._peak_z.tolist(), self._pooled_z.tolist()

    def _results(self, users: list[int], noise_floor: float) -> tuple[Channels, TrainingResidual]:
        fit, rows = self._fit, np.array(users, np.int64)
        if fit.beams > LANES:
            noise_floor = min(
                noise_floor,
                thermal_noise(fit.residual, fit.unknowns, rows, fit.beams) + LEAST_NOISE,
            )
        taps = np.empty((rows.size, fit.taps.shape[2], fit.beams), np.complex64)
        residual = np.empty((fit.residual.shape[1], fit.beams), np.complex64)
        unknowns = np.empty((rows.size, fit.beams), np.float32)
        errors = np.empty(rows.size, np.float32)
        read_fit(fit, rows, taps, residual, unknowns, errors)
        noise_power = fit.assumed_noise.ravel()[: fit.beams].copy()
        cfos, peak_z = fit.cfos[rows], self._peak_z[rows].tolist()
        return (
            Channels(users, cfos, taps, errors, peak_z, noise_power, noise_floor),
            TrainingResidual(
                residual, unknowns, fit.carriers, fit.trainings, users, cfos, taps.copy()
            ),
        )
