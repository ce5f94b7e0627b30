"""The joint fit of the training block: z = Σ E(φₖ)·Tₖ·hₖ + noise in every beam at once."""

import math
from typing import NamedTuple

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.training.null_distribution import NullDistribution
from beamlock.standards.native.layout import Layout

# A user this many standard deviations above chance is fitted; the CRC has the last word.
_LEAST_Z = 4.5
# Only a crowd takes more than ten.
_MOST_SWEEPS = 40
# A sweep that moves the fit by less than this share of its own error is the last.
_SETTLED = 0.02
# The others' fits are never credited with more of the block than this, so `boost` stays finite.
_MOST_LOAD = 0.85
# A block has mean power 1, and single precision resolves about this much of its energy.
_LEAST_ENERGY = 1e-5
# A beam is given the common noise floor if its own measurement lies within these factors of it.
_NOISE_RANGE = (0.8, 1.5)
# This share of the expected delay profile stays, so that no delay is ever ruled out.
_PROFILE_FLOOR = 0.03
# Larger steps converge sooner in a crowd, and overshoot.
_MOST_RELAXATION, _MOST_CFO_STEP = 1.6, 0.25


class ReferenceFit(NamedTuple):
    """The users found in a training block, with their CFOs and channels."""

    users: Indices
    cfos: Doubles
    responses: Samples
    """[user, beam, active carrier]"""
    noise_power: Floats
    """[beam]"""


def power(values: Samples) -> Floats:
    squares: Floats = values.real**2 + values.imag**2
    return squares


def rotations(cfos: Doubles | float, size: int) -> Samples:
    """E(φ) about the block's middle, [..., instant]."""
    turns = np.multiply.outer(cfos, np.arange(size) - (size - 1) / 2) / size
    rotation: Samples = np.exp(2j * np.pi * turns).astype(np.complex64)
    return rotation


class ReferenceSync:
    """Finds the users in a training block, and fits one after the other until all settle."""

    def __init__(self, config: Config, layout: Layout) -> None:
        self._size, self._carriers = config.waveform.fft_size, layout.carriers.size
        self.basis, profile = delay_model(layout, config.taps)
        self._profile = (profile / np.sum(profile**2)).astype(np.float32)
        blocks = [layout.to_time(self.basis.T * layout.training(u.id)) for u in config.users]
        # [user, dimension, instant], with orthonormal rows.
        self._trainings = np.array(blocks) * np.float32(math.sqrt(self._carriers / self._size))
        self._trial_cfos = NullDistribution(layout, config.taps).cfo_grid(config.sync.max_cfo)
        trials = rotations(self._trial_cfos, self._size)
        self._matched = (self._trainings[:, None] * trials[:, None]).conj()
        self._times = np.arange(self._size, dtype=np.float32) - (self._size - 1) / 2

    def __call__(self, beams: Samples) -> ReferenceFit:
        """`beams` is the training block, [instant, beam]."""
        users, cfos = self._acquire(beams)
        dimensions, count = len(self._profile), beams.shape[1]
        taps = np.zeros((len(users), dimensions, count), np.complex64)
        unknowns = np.zeros((len(users), count), np.float32)
        profiles = np.tile(self._profile, (len(users), 1))
        residual, floor = beams, 0.0
        noise = power(beams).mean(axis=0)
        for _ in range(_MOST_SWEEPS if len(users) else 0):
            largest_change = 0.0
            for k, training in enumerate(self._trainings[users]):
                model = training * rotations(cfos[k], self._size)
                block = residual + model.T @ taps[k]
                projected = model.conj() @ block

                # The others' fits have absorbed part of the noise, and of this user.
                others = np.minimum(unknowns.sum(axis=0) - unknowns[k], _MOST_LOAD * self._carriers)
                boost = self._carriers / (self._carriers - others)
                outside = np.maximum(
                    power(block).sum(axis=0) - power(projected).sum(axis=0), _LEAST_ENERGY
                )
                measured = (
                    outside * (self._size / (self._size - dimensions)) / (self._size - others)
                )
                noise = np.clip(np.float32(floor), *(factor * measured for factor in _NOISE_RANGE))
                error = boost * noise

                alone = power(taps[k] + (projected - taps[k]) * boost)
                weights = np.minimum(profiles[k], 1)
                chance = error * (weights.sum() + math.sqrt(weights.sum()))
                strength = np.maximum(weights @ alone - chance, 0) / (weights @ profiles[k])
                prior = profiles[k][:, None] * strength
                new = projected * (prior / (prior + noise))
                unknowns[k] = (prior / (prior + error)).sum(axis=0)
                change = (power(new - taps[k]) / noise).sum() / max(unknowns[k].sum(), 1)
                taps[k] = new
                seen = np.maximum((alone - error) @ (strength / (strength + error) ** 2), 1e-20)
                seen *= self._profile.sum() / seen.sum()
                profiles[k] = seen + _PROFILE_FLOOR * (self._profile - seen)

                # One Gauss-Newton step on the CFO.
                signal = model.T @ new
                gradient = self._times @ (signal.conj() * block).imag @ (1 / noise)
                relaxed = noise * np.minimum(boost, _MOST_RELAXATION)
                curvature = self._times**2 @ power(signal) @ (1 / relaxed)
                turn = gradient / (curvature * (1 - weights.sum() / self._carriers) + 1e-20)
                step = float(np.clip(turn * self._size / math.tau, -_MOST_CFO_STEP, _MOST_CFO_STEP))
                cfos[k] += step
                residual = block - signal * rotations(step, self._size)[:, None]
                largest_change = max(largest_change, change, curvature * turn**2 / 4)
            floor = float(np.median(noise))
            if largest_change < _SETTLED:
                break
        return ReferenceFit(users, cfos, taps.transpose(0, 2, 1) @ self.basis.T, noise)

    def _acquire(self, beams: Samples) -> tuple[Indices, Doubles]:
        """The users that stand out, strongest first, each with its best trial CFO."""
        weights = np.minimum(self._profile, 1)
        powers = power(self._matched.reshape(-1, self._size) @ beams)
        powers = powers.reshape(*self._matched.shape[:3], -1)  # [user, trial, dimension, beam]
        outside = np.maximum(power(beams).sum(axis=0) - powers.sum(axis=2), _LEAST_ENERGY)
        ratio = weights @ powers / weights.sum() * (self._size - weights.size) / outside
        chance = math.sqrt(1 / weights.sum() + 1 / (self._size - weights.sum())) / 2
        z_scores = np.maximum(np.sqrt(ratio) - 1, 0) / chance
        peak_z = z_scores.max(axis=(1, 2))
        users = np.argsort(-peak_z)[: np.count_nonzero(peak_z > _LEAST_Z)]
        return users, self._trial_cfos[(z_scores[users] ** 2).sum(axis=2).argmax(axis=1)]
