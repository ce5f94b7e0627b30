"""A stretch of delays that holds a user's paths, and the users' trainings seen through it."""

import math

import numpy as np

from beamlock.dtypes import Indices, Samples
from beamlock.methods.joint.sync.fit_state import FAINT_PROFILE
from beamlock.simd.fft import twiddle_factors
from beamlock.training.delay_basis import delay_model
from beamlock.waveform.layout import Layout


class ChannelBasis:
    """Orthonormal responses, [active carrier, dimension], which a user's delay turns."""

    def __init__(self, layout: Layout, basis: Samples) -> None:
        self._bins, self._size, self._basis = layout.bins, layout.waveform.fft_size, basis
        self.to_bins = np.zeros((basis.shape[1], self._size), np.complex64)
        """[dimension, bin]"""
        self.to_bins[:, layout.bins] = basis.T
        self.faint_dimensions = np.zeros(0, np.int64)

    def turns(self, delay: int) -> Samples:
        """[bin]: the response of one path."""
        return twiddle_factors(self._size)[np.arange(self._size) * delay % self._size]

    def basis_from(self, delay: int) -> Samples:
        return self._basis * self.turns(delay)[self._bins, None] if delay else self._basis


class DelayWindow(ChannelBasis):
    """The basis of `width` delays from 0."""

    def __init__(self, layout: Layout, symbols: Samples, width: int) -> None:
        """`symbols` are the trainings, [user, active carrier]."""
        basis, powers = delay_model(layout, width)
        # The kernels take dimensions in pairs.
        basis = np.pad(basis, ((0, 0), (0, powers.size % 2)))
        super().__init__(layout, basis)
        self.width = width
        self.profile = np.pad(powers / np.sum(powers**2), (0, powers.size % 2))
        """[dimension]: the power expected there, 1 for a whole tap."""
        self.faint_dimensions = np.flatnonzero(self.profile < FAINT_PROFILE)
        self._trainings = np.empty((len(symbols), self._size, self.profile.size), np.complex64)
        for training, own in zip(self._trainings, symbols, strict=True):
            training[:] = layout.blocks(basis.T * own).T * math.sqrt(len(basis) / self._size)

    def trainings_from(self, delays: Indices) -> Samples:
        """T, [user, instant, dimension], for windows that begin at `delays[user]`."""
        if not np.count_nonzero(delays):
            return self._trainings
        trainings = np.empty_like(self._trainings)
        for moved, own, delay in zip(trainings, self._trainings, delays.tolist(), strict=True):
            moved[delay:], moved[:delay] = own[: self._size - delay], own[self._size - delay :]
        return trainings
