"""Channels from whole frames, with the decisions as training, and with one antenna in each lane.

Block i is Σₖ E(φₖ)·Fᴴ·diag(xₖ[i])·B·hₖ + DC + noise, where B spans the delay window. Users'
symbols are nearly orthogonal over a frame, so fitting one user at a time converges quickly.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from beamlock.dtypes import Doubles, Floats, Floats3, Floats4, Samples, Samples1, Samples2
from beamlock.phy.grid import ResourceGrid
from beamlock.simd.columns import join_columns, split_columns
from beamlock.simd.fft import fft, inverse_fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import conj
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import broadcast, complex_lanes, load, store, vectors_for

# A sweep is the last if it moves the fit by less than this many times the fit's own error. The
# next would move it less by the users' overlap, which is a hundredth in a usual frame.
_SETTLED = 3.0
# Only frames with nearly as many unknowns as samples need more than four.
_MOST_SWEEPS = 30
# Of the largest energy. It keeps the fit defined where some carriers were never sent.
_RIDGE = 1e-6
# Against the strongest dimension: none is ruled out, and from the second on all count alike.
_LEAST_PROFILE, _FULL_PROFILE = 1e-3, 1 / 3
# A tap this far above its error needs no prior to be believed.
_LONE_TAP_SNR = 4.0


def cfo_rotations(cfos: Doubles, size: int) -> Samples:
    """The diagonals of E(φ), [user, instant], with the phase origin that the channels assume."""
    rotations = np.empty((len(cfos), size), np.complex64)
    for rotation, cfo in zip(rotations, cfos, strict=True):
        fill_rotation(rotation, cfo)
    return rotations


class Guesses(NamedTuple):
    """What the users are taken to have sent."""

    sent: Samples
    """[user, block, carrier]: the symbols' means, turned as their blocks arrived."""
    variances: Floats
    """[user, carrier]: the symbols' variances, summed over the blocks."""
    cfos: Doubles


class ChannelFit:
    """The users' channels in `blocks[block, instant, antenna]`, which lack their prefixes.

    User k's channel is `bases[k][carrier, dimension]` times `taps[k]`, scaled so that its mean |H|²
    is the power at one antenna. Beams may take the antennas' place.
    """

    def __init__(
        self,
        grid: ResourceGrid,
        blocks: Samples,
        bases: Sequence[Samples],
        guesses: Guesses,
        taps: Samples | None = None,
    ) -> None:
        """It starts from `taps[user, dimension, antenna]`, or from nothing."""
        self._shape = count, size, antennas = blocks.shape
        self._bases, self._variances, users = bases, guesses.variances, len(bases)
        self._twiddles, self._slots = twiddle_factors(size), slot_of(size)[grid.bins]
        self._occupancy, self._rotations = grid.bins.size / size, cfo_rotations(guesses.cfos, size)
        self._residual = complex_lanes(vectors_for(antennas), count * size)
        split_columns(
            np.ascontiguousarray(blocks, np.complex64).reshape(-1, antennas), self._residual
        )
        self._spectra = np.zeros((users, count, size), np.complex64)
        self._spectra[..., self._slots] = guesses.sent * grid.bins.size**-0.5
        self._energies = (guesses.sent.real**2 + guesses.sent.imag**2).sum(axis=1) + self._variances
        grams = np.array([b.conj().T * e @ b for b, e in zip(bases, self._energies, strict=True)])
        ridge = _RIDGE * self._energies.max() + 1e-20
        self._solvers = np.linalg.inv(grams + np.float32(ridge) * np.eye(grams.shape[1], dtype="f"))
        self._lanes, self._work = complex_lanes(len(self._residual), size), complex_lanes(size)
        self._by_slot = np.zeros((size, antennas), np.complex64)
        self.taps = np.zeros((users, grams.shape[1], antennas), np.complex64)
        self.dc = np.zeros(antennas, np.complex64)
        for user, own in enumerate(() if taps is None else taps):
            self._move(user, own)

    @property
    def channels(self) -> Samples:
        """[user, carrier, antenna]"""
        return np.array([basis @ taps for basis, taps in zip(self._bases, self.taps, strict=True)])

    @property
    def residual(self) -> Samples:
        """[block, instant, antenna]"""
        left = np.empty(self._shape, np.complex64)
        join_columns(self._residual, left.reshape(-1, self._shape[2]))
        return left

    @property
    def residual_powers(self) -> Floats:
        """[antenna]"""
        energies = np.einsum("vnpm,vnpm->vm", self._residual, self._residual)
        powers: Floats = energies.ravel()[: self._shape[2]] / np.float32(self._residual.shape[1])
        return powers

    @property
    def noise_power(self) -> float:
        """At one antenna, with what the fit has absorbed of it."""
        instants = self._residual.shape[1]
        spare = max(instants - self.taps[..., 0].size, 1)
        return float(np.vdot(self._residual, self._residual) / (spare * self._shape[2]))

    def converge(self) -> Self:
        """To the least-squares solution."""
        for _ in range(_MOST_SWEEPS):
            self.remove_dc()
            error = self.taps.shape[1] / self._residual.shape[1] * self._slots.size
            if not self.sweep() > _SETTLED * self.noise_power * error:
                break
        return self

    def remove_dc(self) -> None:
        mean = self._residual.mean(axis=1, keepdims=True)
        self._residual -= mean
        self.dc += (mean[:, 0, 0] + 1j * mean[:, 0, 1]).ravel()[: self.dc.size]

    def sweep(self, *, shrink: bool = False) -> float:
        """Fit each user in turn. Returns the most energy by which one's taps moved on an antenna.

        With `shrink` it is a step of EM, with a prior that the taps themselves suggest.
        """
        moved, noise = 0.0, self.residual_powers if shrink else 0.0
        for user, (basis, old) in enumerate(zip(self._bases, self.taps, strict=True)):
            signal = self._spectra[user], self._rotations[user], self._twiddles
            _correlate(self._residual, *signal, self._lanes, self._work)
            join_columns(self._lanes, self._by_slot)
            gradient = self._by_slot[self._slots] * self._occupancy
            gradient -= self._variances[user, :, None] * (basis @ old)
            step = self._solvers[user] @ (basis.conj().T @ gradient)
            if shrink:
                error = self._occupancy / self._energies[user].mean() * noise
                step = _shrink(old + step, error + np.float32(1e-12)) - old
            self._move(user, step)
            moved = max(moved, np.vdot(step, step).real / step.shape[1])
        return moved

    def _move(self, user: int, step: Samples) -> None:
        self.taps[user] += step
        self._by_slot[self._slots] = self._bases[user] @ step
        split_columns(self._by_slot, self._lanes)
        signal = self._spectra[user], self._rotations[user], self._twiddles
        _subtract(self._residual, *signal, self._lanes, self._work)


def _shrink(taps: Samples, error: Floats) -> Samples:
    """The Wiener estimate of `taps[dimension, beam]`, with a prior of rank one from them."""
    excess = np.abs(taps) ** 2 - error
    profile = np.maximum(excess @ (1 / error), 0) + 1e-20
    profile = profile / profile.max() + np.float32(_LEAST_PROFILE)
    weights = np.minimum(profile / _FULL_PROFILE, 1)
    strength = np.maximum(weights @ excess - error * np.sqrt(weights.sum()), 0) / (
        weights @ profile
    )
    prior = np.maximum(np.outer(profile, strength), excess - _LONE_TAP_SNR * error)
    shrunk: Samples = taps * (prior / (prior + error))
    return shrunk


@kernel
def _correlate(
    residual: Floats4,
    spectra: Samples2,
    rotation: Samples1,
    twiddles: Samples1,
    out: Floats4,
    work: Floats3,
) -> None:
    """out = Σᵢ conj(x[i])·F·E(φ)ᴴ·r[i].

    `residual` is [vector of antennas, block · instant], `spectra` [block, slot] and
    `out` [vector, slot].
    """
    blocks, size = spectra.shape
    for v in range(residual.shape[0]):
        for slot in range(size):
            store(broadcast(0j), out, v, slot)
        for block in range(blocks):
            for instant in range(size):
                value = load(residual, v, block * size + instant)
                store(conj(conj(value) * rotation[instant]), work, instant)
            fft(work, twiddles)
            for slot in range(size):
                product = conj(conj(load(work, slot)) * spectra[block, slot])
                store(load(out, v, slot) + product, out, v, slot)


@kernel
def _subtract(
    residual: Floats4,
    spectra: Samples2,
    rotation: Samples1,
    twiddles: Samples1,
    response: Floats4,
    work: Floats3,
) -> None:
    """r[i] −= E(φ)·Fᴴ·diag(x[i])·response, with the axes of `_correlate`."""
    blocks, size = spectra.shape
    for v in range(residual.shape[0]):
        for block in range(blocks):
            for slot in range(size):
                store(load(response, v, slot) * spectra[block, slot], work, slot)
            inverse_fft(work, twiddles)
            for instant in range(size):
                at, signal = block * size + instant, load(work, instant) * rotation[instant]
                store(load(residual, v, at) - signal, residual, v, at)
