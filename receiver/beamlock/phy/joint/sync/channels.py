"""What the fit of the training block finds, and what it leaves."""

from dataclasses import dataclass, replace

import numpy as np

from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.phy.joint.sync.delay_window import ChannelBasis
from beamlock.simd.columns import column_means
from beamlock.simd.maths import fill_rotation

# A residual's mean over chance is exponential, with mean 1. It is DC from this ratio in one beam
# (1e-7 by chance), or if the beams' average lies so many standard deviations high.
_LONE_DC, _COMMON_DC_Z = 16.0, 6.0
# The Wiener gain of a mean is 1 − chance/ratio. Chance is overstated, to leave clean beams alone.
_OWN_CHANCE, _COMMON_CHANCE = 6.0, 1.5
# The fit absorbs a part of the DC. Making up for more than this would amplify the noise.
_LEAST_DC_LEFT = 0.4


@dataclass(slots=True)
class Channels:
    """The users found, by their places in the grid. Arrays follow that list."""

    users: list[int]
    cfos: Doubles
    window: ChannelBasis
    delays: Indices
    """[user], where its window begins, in samples."""
    taps: Samples
    """[user, dimension, beam], in each user's own `basis`."""
    errors: Floats
    """[user], the expected energy of the error in `taps`."""
    peak_z: list[float]
    """How many standard deviations above chance each user stands in its best beam."""
    noise_power: Floats
    """[beam], as the fit assumed it."""
    noise_floor: float
    """The typical beam's noise power."""
    is_rough: bool = False
    """The fit stopped short of the noise, and `noise_power` is higher than the true one."""

    def basis(self, row: int) -> Samples:
        """[active carrier, dimension]. It is orthonormal under the weights of the training."""
        return self.window.basis_of(self.users[row], self.delays[row])

    def responses(self) -> Samples:
        """[user, active carrier, beam]. Times the symbols, this is a block's unitary FFT."""
        return np.array([self.basis(row) @ taps for row, taps in enumerate(self.taps)])

    def only(self, rows: list[int]) -> "Channels":
        return replace(
            self,
            users=[self.users[row] for row in rows],
            cfos=self.cfos[rows],
            delays=self.delays[rows],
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
    """[configured user, instant, dimension]"""
    users: list[int]
    cfos: Doubles
    taps: Samples

    def residual(self, *keeping: int) -> Samples:
        """The block less all users that were found, except those in `keeping`."""
        block, rotation = self.left, np.empty(len(self.left), np.complex64)
        for user in keeping:
            row = self.users.index(user)
            fill_rotation(rotation, self.cfos[row])
            block = block + rotation[:, None] * self.trainings[user] @ self.taps[row]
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
