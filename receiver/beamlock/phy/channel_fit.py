"""Channels by least squares over whole frames, with one antenna in each lane.

Block i is Σₖ E(φₖ)·Fᴴ·diag(xₖ[i])·B·hₖ + DC + noise, where B spans the delay window. Users'
symbols are nearly orthogonal over a frame, so fitting one user at a time converges quickly.
"""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Floats, Floats3, Floats4, Indices, Samples, Samples1, Samples2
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


class ChannelFit(NamedTuple):
    channels: Samples
    """[user, carrier, antenna], scaled so that the mean |H|² is the power at one antenna."""
    residual: Samples
    """[block, instant, antenna]"""
    noise_power: float
    dc: Samples
    """[antenna]"""


def cfo_rotations(cfos: Doubles, size: int) -> Samples:
    """The diagonals of E(φ), [user, instant], with the phase origin that the channels assume."""
    rotations = np.empty((len(cfos), size), np.complex64)
    for rotation, cfo in zip(rotations, cfos, strict=True):
        fill_rotation(rotation, cfo)
    return rotations


def fit_channels(
    blocks: Samples, bins: Indices, basis: Samples, sent: Samples, variances: Floats, cfos: Doubles
) -> ChannelFit:
    """Fit `blocks[block, instant, antenna]`, which lack their prefixes.

    `basis[carrier, dimension]` is orthonormal, and `bins` are its carriers' FFT bins.
    `sent[user, block, carrier]` are the symbols' means, turned as their blocks arrived, and
    `variances[user, carrier]` the symbols' variances summed over the blocks.
    """
    count, size, antennas = blocks.shape
    twiddles, slots = twiddle_factors(size), slot_of(size)[bins]
    residual = complex_lanes(vectors_for(antennas), count * size)
    split_columns(np.array(blocks, np.complex64).reshape(-1, antennas), residual)
    spectra = np.zeros((len(sent), count, size), np.complex64)
    spectra[..., slots] = sent * bins.size**-0.5
    rotations = cfo_rotations(cfos, size)
    energies = (np.abs(sent) ** 2).sum(axis=1) + variances
    energies += np.float32(_RIDGE) * energies.max() + np.float32(1e-20)
    solvers = [np.linalg.inv(basis.conj().T * energy @ basis) for energy in energies]

    channels = np.zeros((len(sent), bins.size, antennas), np.complex64)
    lanes, work = complex_lanes(len(residual), size), complex_lanes(size)
    by_slot = np.zeros((size, antennas), np.complex64)
    dc_lanes, dc = complex_lanes(len(residual), 1), np.empty((1, antennas), np.complex64)
    for _ in range(_MOST_SWEEPS):
        mean = residual.mean(axis=1, keepdims=True)
        residual -= mean
        dc_lanes += mean
        moved = 0.0
        for user, channel in enumerate(channels):
            _correlate(residual, spectra[user], rotations[user], twiddles, lanes, work)
            join_columns(lanes, by_slot)
            gradient = by_slot[slots] * (bins.size / size) - variances[user, :, None] * channel
            step = basis @ (solvers[user] @ (basis.conj().T @ gradient))
            channel += step
            by_slot[slots] = step
            split_columns(by_slot, lanes)
            _subtract(residual, spectra[user], rotations[user], twiddles, lanes, work)
            moved = max(moved, np.vdot(step, step).real / step.size)
        spare = max(count * size - len(sent) * basis.shape[1], 1)
        noise_power = float(np.vdot(residual, residual)) / (spare * antennas)
        if not moved > _SETTLED * noise_power * basis.shape[1] / (count * size):
            break
    left = np.empty((count * size, antennas), np.complex64)
    join_columns(residual, left)
    join_columns(dc_lanes, dc)
    return ChannelFit(channels, left.reshape(blocks.shape), noise_power, dc[0])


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
