"""Who sent the training block, with which CFO, through which channel: all users together."""

import math
from dataclasses import dataclass, replace

import numpy as np

from beamlock.arrays import Doubles, Floats, Samples
from beamlock.config import Config
from beamlock.simd.columns import column_means, join_columns, split_columns
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import complex_lanes, real_lanes, vectors_for
from beamlock.sync.delay_basis import delay_model
from beamlock.sync.joint_fit import LEAST_NOISE, add_fitted, median, search_cfos, sweep
from beamlock.sync.share_law import ShareLaw
from beamlock.waveform.layout import Layout

# In standard deviations above chance. A plausible user is decoded, but must still pass a CRC or
# the presence test to be reported. A certain one's CFO is never searched for again.
_PLAUSIBLE = 4.5
_CERTAIN = 9.0
_MOST_ROUNDS = 5
_MOST_SWEEPS = 40
# A sweep that moves the fit by less than this share of its own error is the last.
_SETTLED = 0.02


@dataclass(slots=True)
class Channels:
    """The users found, as indices into the configuration. Arrays follow that list."""

    users: list[int]
    cfos: Doubles
    taps: Samples
    """[user, dimension, beam]: `basis @ taps` times the symbols is a block's unitary FFT."""
    errors: Floats
    """[user], the expected energy of the error in `taps`."""
    noise_power: Floats
    """[beam]"""
    noise_floor: float
    """The typical beam's noise power."""

    def only(self, rows: list[int]) -> "Channels":
        users = [self.users[row] for row in rows]
        return replace(
            self, users=users, cfos=self.cfos[rows], taps=self.taps[rows], errors=self.errors[rows]
        )


@dataclass(slots=True)
class TrainingFit:
    """What the fit leaves of the training block."""

    left: Samples
    """[instant, beam]"""
    load: Floats
    """[beam], the share of the block that the fit could absorb."""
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
        means, snr = column_means(self.left)
        typical = float(snr.mean())
        if typical < 1 + 6 / math.sqrt(snr.size) + 6 / snr.size and snr.max() < 16:
            return None
        trust = np.maximum(1 - 6 / np.maximum(snr, 6), max(1 - 1.5 / typical, 0))
        return (means * trust / np.maximum(1 - self.load, 0.4)).astype(np.complex64)


class JointSync:
    """Finds users one after another in what the others leave, and fits them all together."""

    def __init__(self, config: Config, layout: Layout) -> None:
        size, beams, users = config.waveform.fft_size, config.array.antennas, len(config.users)
        basis, profile = delay_model(layout, config.taps)
        # The kernels take dimensions in pairs.
        self.basis = np.pad(basis, ((0, 0), (0, profile.size % 2)))
        self._expected_profile = np.pad(profile / np.sum(profile**2), (0, profile.size % 2))
        self._trainings = np.array(
            [layout.blocks(self.basis.T * layout.training(user.id)).T for user in config.users],
            order="C",
        ) * np.float32(math.sqrt(layout.carriers.size / size))
        self._carriers, self._beams = layout.carriers.size, beams
        self.trial_cfos = ShareLaw(layout, config.taps).cfo_grid(config.sync.max_cfo)

        vectors, dimensions = vectors_for(beams), self.basis.shape[1]
        self._residual = complex_lanes(vectors, size)
        self._fitted = complex_lanes(users, vectors, size)
        self._taps = complex_lanes(users, vectors, dimensions)
        self._profiles = np.zeros((users, dimensions))
        self._unknowns, self._deviations = real_lanes(2, users, vectors)
        self._noise = real_lanes(2, vectors)
        self._cfos = np.zeros(users)
        self._work = complex_lanes(2, size + dimensions)
        self._noise_floor = 0.0

    def __call__(self, beams: Samples) -> tuple[Channels, TrainingFit]:
        """Fit `beams[instant, beam]`, a training block of mean power near 1 without its prefix."""
        split_columns(beams, self._residual)
        self._noise[:], self._noise_floor = 1, 1.0
        found: list[int] = []
        before: dict[int, float] = {}
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            new = self._acquire([k for k in range(self._cfos.size) if k not in found])
            if not new:
                break
            found += new
            self._settle(found)
            doubtful = [k for k in new if self._deviations[k].max() < _CERTAIN]
            # Once a fresh search gives the same answer, there is nothing more to learn.
            stable = all(abs(self._cfos[k] - before.get(k, math.inf)) < 0.2 for k in new)
            before = {k: self._cfos[k] for k in doubtful}
            if stable or not rounds_left:
                doubtful = [k for k in doubtful if self._standing(self._deviations[k]) < _PLAUSIBLE]
            for k in doubtful:
                add_fitted(self._residual, self._fitted[k], self._cfos[k])
                found.remove(k)
            if stable or len(found) == self._cfos.size:
                break
        return self._results(sorted(found))

    def _standing(self, deviations: Floats) -> float:
        """Deviations above chance of the best beam, or of all beams pooled if that is more."""
        pooled = (float(np.vdot(deviations, deviations)) - self._beams / 2) / math.sqrt(
            1.25 * self._beams
        )
        return max(float(deviations.max()), pooled if self._beams >= LANES // 2 else 0.0)

    def _acquire(self, users: list[int]) -> list[int]:
        """Those of `users` that show in the residual, strongest first, with a coarse CFO each."""
        standings = {}
        for k in users:
            self._cfos[k], deviations = search_cfos(
                self._residual,
                self._trainings[k],
                self._expected_profile,
                self.trial_cfos,
                self._work,
            )
            standings[k] = self._standing(deviations)
        new = [k for k in users if standings[k] >= _PLAUSIBLE]
        for k in new:
            self._fitted[k] = self._taps[k] = self._unknowns[k] = 0
            self._profiles[k] = self._expected_profile
        return sorted(new, key=lambda k: -standings[k])

    def _settle(self, users: list[int]) -> None:
        order = np.array(users)
        self._noise_floor = 0.0
        for _ in range(_MOST_SWEEPS):
            change = sweep(
                order,
                self._trainings,
                self._expected_profile,
                self._carriers,
                self._noise_floor,
                self._residual,
                self._fitted,
                self._taps,
                self._profiles,
                self._unknowns,
                self._deviations,
                self._noise,
                self._cfos,
                self._work,
            )
            self._noise_floor = median(self._noise.ravel(), self._beams)
            if change < _SETTLED:
                return

    def _results(self, users: list[int]) -> tuple[Channels, TrainingFit]:
        taps = np.empty((len(users), self.basis.shape[1], self._beams), np.complex64)
        for row, k in enumerate(users):
            join_columns(self._taps[k], taps[row])
        unknowns = self._unknowns.reshape(self._cfos.size, -1)[users, : self._beams]
        floor = max(self._noise_floor, LEAST_NOISE)
        noise_power = np.maximum(self._noise[1].ravel()[: self._beams], LEAST_NOISE)
        channels = Channels(
            users, self._cfos[users], taps, unknowns @ noise_power, noise_power, floor
        )
        residual = np.empty((self._residual.shape[1], self._beams), np.complex64)
        join_columns(self._residual, residual)
        signals = self._trainings, users, self._cfos[users], taps.copy()
        return channels, TrainingFit(residual, unknowns.sum(axis=0) / self._carriers, *signals)
