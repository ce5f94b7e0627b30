"""Who sent the training block, with which CFO, through which channel: all users together."""

import math
from dataclasses import dataclass, replace

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.methods.joint.fit import (
    FAINT_PROFILE,
    LEAST_NOISE,
    Fit,
    release,
    results,
    search,
    settle,
    thermal_noise,
)
from beamlock.simd.columns import column_means, normalized, split_columns
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import complex_lanes, real_lanes, vectors_for
from beamlock.training.delay_basis import delay_model
from beamlock.training.null_distribution import NullDistribution
from beamlock.waveform.layout import Layout

# In standard deviations above chance. A plausible user is decoded, but must still pass a CRC or
# the presence test to be reported. A certain one's CFO is never searched for again.
_PLAUSIBLE = 4.5
_CERTAIN = 9.0
_MOST_ROUNDS = 8
# A beam's mean is plainly DC if it holds this many times what one carrier would.
_PLAIN_DC = 20.0
_DC_ROUNDS = 3


@dataclass(slots=True)
class Channels:
    """The users found, as indices into the configuration. Arrays follow that list."""

    users: list[int]
    cfos: Doubles
    taps: Samples
    """[user, dimension, beam]: `basis @ taps` times the symbols is a block's unitary FFT."""
    errors: Floats
    """[user], the expected energy of the error in `taps`."""
    deviations: list[float]
    """How far each user stands above chance in its best beam."""
    noise_power: Floats
    """[beam]"""
    noise_floor: float
    """The typical beam's noise power."""

    def only(self, rows: list[int]) -> "Channels":
        return replace(
            self,
            users=[self.users[row] for row in rows],
            cfos=self.cfos[rows],
            taps=self.taps[rows],
            errors=self.errors[rows],
            deviations=[self.deviations[row] for row in rows],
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
        if typical < 1 + 6 / math.sqrt(ratios.size) + 6 / ratios.size and largest < 16:
            return None
        trust = np.maximum(1 - 6 / np.maximum(ratios, 6), max(1 - 1.5 / typical, 0))
        not_absorbed = np.maximum(1 - self.unknowns.sum(axis=0) / self.carriers, 0.4)
        dc: Samples = (means * trust / not_absorbed).astype(np.complex64)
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
            deviations=real_lanes(users, vectors),
            standings=np.zeros((users, 2)),
            noise=real_lanes(2, vectors),
            cfos=np.zeros(users),
            work=complex_lanes(2, size + dimensions),
        )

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
            doubtful = [k for k in new if fit.standings[k, 0] < _CERTAIN]
            # Once a fresh search gives the same answer, there is nothing more to learn.
            stable = all(k in before and abs(fit.cfos[k] - before[k]) < 0.2 for k in new)
            before = {k: fit.cfos[k] for k in doubtful}
            if stable or not rounds_left:
                doubtful = [k for k in doubtful if fit.standings[k, 1] < _PLAUSIBLE]
            for k in doubtful:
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
        best, pooled = self._fit.standings.T.tolist()
        # Beside a user that is not yet removed, a faint showing may be on the wrong carrier, and
        # must wait. Within one carrier there is no such risk, and a fit of all at once is better.
        is_wide = self.trial_cfos[-1] > 0.5
        least = min(_CERTAIN, 0.4 * max(best[k] for k in users)) if is_wide else 0.0
        new = [k for k in users if pooled[k] >= _PLAUSIBLE and best[k] >= least]
        return sorted(new, key=lambda k: -pooled[k])

    def _results(self, users: list[int], noise_floor: float) -> tuple[Channels, TrainingResidual]:
        fit, rows = self._fit, np.array(users, np.int64)
        if fit.beams > LANES:
            noise_floor = min(noise_floor, thermal_noise(fit, rows) + LEAST_NOISE)
        taps, residual, unknowns, noise_power, errors = results(fit, rows)
        cfos, deviations = fit.cfos[rows], [fit.standings.item(k, 0) for k in users]
        return (
            Channels(users, cfos, taps, errors, deviations, noise_power, noise_floor),
            TrainingResidual(
                residual, unknowns, fit.carriers, fit.trainings, users, cfos, taps.copy()
            ),
        )
