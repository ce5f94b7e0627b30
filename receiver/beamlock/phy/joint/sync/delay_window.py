"""A range of delays that holds a user's paths, and the users' trainings seen through it."""

import math
from functools import cached_property

import numpy as np

from beamlock.dtypes import Indices, Samples
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.grid import ResourceGrid
from beamlock.simd.fft import twiddle_factors

# Against the strongest dimension. It keeps the faint ones from growing beyond the band's edge.
_EXTRAPOLATION_NOISE = 0.01
# A response with less of its energy than this on a user's training cannot be measured.
_LEAST_SEEN = 1e-4


class ChannelBasis:
    """Orthonormal responses, [active carrier, dimension], which a user's delay turns."""

    def __init__(self, grid: ResourceGrid, basis: Samples) -> None:
        self._bins, self._size, self._basis = grid.bins, grid.fft_size, basis
        self.to_bins = np.zeros((basis.shape[1], self._size), np.complex64)
        """[dimension, bin]"""
        self.to_bins[:, grid.bins] = basis.T
        self.mixings: Samples | None = None
        """[user, dimension, dimension], where users have carriers of their own: each one's taps
        are then mixed by this, and its response is 0 outside `is_used[user, bin]`."""
        self.is_used = np.zeros((len(grid.users), self._size), np.bool_)
        for row, user in zip(self.is_used, grid.users, strict=True):
            row[grid.bins] = user.is_used

    def turns(self, delay: int) -> Samples:
        """[bin]: the response of one path."""
        return twiddle_factors(self._size)[np.arange(self._size) * delay % self._size]

    def basis_of(self, user: int, delay: int) -> Samples:
        basis = self._basis
        if self.mixings is not None:
            basis = basis @ self.mixings[user] * self.is_used[user, self._bins, None]
        return basis * self.turns(delay)[self._bins, None] if delay else basis


class DelayWindow(ChannelBasis):
    """The basis of `width` delays from 0."""

    def __init__(self, grid: ResourceGrid, symbols: Samples, width: int) -> None:
        """`symbols` are the trainings, [user, active carrier]."""
        basis, powers = delay_model(grid, width)
        # The kernels take dimensions in pairs.
        basis = np.pad(basis, ((0, 0), (0, powers.size % 2)))
        super().__init__(grid, basis)
        self.width = width
        self.profile = np.pad(powers / np.sum(powers**2), (0, powers.size % 2))
        """[dimension]: the power expected there, 1 for a whole tap."""
        self._trainings = np.empty((len(symbols), self._size, self.profile.size), np.complex64)
        if not np.allclose(np.abs(symbols), 1):
            self.mixings = np.array([_orthonormalizer(basis * own[:, None]) for own in symbols])
        for user, own in enumerate(symbols):
            seen = self.basis_of(user, 0).T * own
            self._trainings[user] = grid.to_time(seen).T * math.sqrt(len(basis) / self._size)

    @cached_property
    def to_air(self) -> Samples:
        """[dimension, bin] twice over, carried on into the empty bins, which a CFO also fills."""
        delays = np.linspace(0, self.width - 1, 2 * self.width)
        paths = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(self._size)))
        seen = paths[:, self._bins] @ self._basis.conj()
        gram = seen.conj().T @ seen
        gram += _EXTRAPOLATION_NOISE * gram.diagonal().real.max() * np.eye(len(gram))
        extended = np.linalg.solve(gram, seen.conj().T @ paths).astype(np.complex64)
        extended[:, self._bins] = self._basis.T
        return np.tile(extended, 2)

    @cached_property
    def bin_turns(self) -> Samples:
        """[dimension]: how a response turns from one bin to the next, which tells its delay."""
        sums = np.sum(self._basis[:-1] * self._basis[1:].conj(), axis=0)
        turns: Samples = np.exp(1j * np.angle(sums)).astype(np.complex64)
        return turns

    @cached_property
    def training_rows(self) -> Samples:
        """T for a window that begins at 0, as [user, dimension, instant]."""
        return np.ascontiguousarray(self._trainings.transpose(0, 2, 1))

    def trainings_from(self, delays: Indices) -> Samples:
        """T, [user, instant, dimension], for windows that begin at `delays[user]`."""
        if not np.count_nonzero(delays):
            return self._trainings
        trainings = np.empty_like(self._trainings)
        for moved, own, delay in zip(trainings, self._trainings, delays.tolist(), strict=True):
            moved[delay:], moved[:delay] = own[: self._size - delay], own[self._size - delay :]
        return trainings


def _orthonormalizer(columns: Samples) -> Samples:
    """(XᴴX)^(−1/2), on what X shows. Of all that do the job, it moves each column least."""
    powers, mixtures = np.linalg.eigh(columns.conj().T @ columns)
    seen = powers > _LEAST_SEEN * powers[-1]
    root: Samples = mixtures[:, seen] / np.sqrt(powers[seen]) @ mixtures[:, seen].conj().T
    return root
