"""A crowd's first attempt: users are told apart with their CFOs still on.

A channel is nearly the same on neighbouring carriers, so E(φ)·H ≈ H·C, where C is the CFO alone.
One K × K system for each frequency on the air then gives C·x of every user, and each C is undone
on that user's own stream. That takes an FFT for each beam and two for each user, where the exact
detector takes several for each pair. It is wrong only at a block's edge, over the channel's length.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import (
    Doubles1,
    Flags1,
    Floats,
    Floats1,
    Floats5,
    Indices,
    Indices1,
    Samples,
    Samples1,
    Samples2,
    Samples3,
)
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.sync import Channels
from beamlock.phy.joint.sync.delay_window import DelayWindow
from beamlock.simd.fft import fft, inverse_fft, slot_of, twiddle_factors
from beamlock.simd.jit import optional_kernel, require, subkernel
from beamlock.simd.lanes import LANES, conj, imag, real, times_j
from beamlock.simd.maths import fill_rotation, invert, mix_rows, phasor, wrapped
from beamlock.simd.memory import broadcast, load, store, transpose

# Keeps the systems positive definite in single precision.
_LOADING = 1e-6
# So many carriers beyond the band's edge hold all but 1% of what a CFO spills from the last one.
_SPILL_CARRIERS = 8
_COUNT = np.arange(LANES, dtype=np.float32)


class AirModel(NamedTuple):
    taps: Samples3
    """The conjugate whitened channels, [user, beam, dimension]."""
    basis: Samples2
    """`DelayWindow.to_air`"""
    delays: Indices1
    """[user], where its window begins."""
    shifts: Indices1
    """[user], the whole carriers of its CFO, against the `common` one."""
    common: Samples1
    """[instant]: E(φ)/√N for the middle of the users' CFOs."""
    rotations: Samples2
    """[user, instant]: C/N"""
    is_used: Flags1
    """[vector of bins]"""


def air_model(
    grid: ResourceGrid, channels: Channels, beams: Indices, gains: Floats
) -> tuple[AirModel, float]:
    """For `beams`, each times its gain. Also the largest share of a user's power that it misses."""
    window, size = channels.window, grid.fft_size
    assert isinstance(window, DelayWindow)
    cfos = channels.cfos.tolist()
    centre = (max(cfos) + min(cfos)) / 2
    taps, shifts, common, rotations, missed = _prepare(
        channels.taps, beams, gains, window.bin_turns, channels.delays, channels.cfos, centre, size
    )
    edge = grid.edge + max(cfos) - centre + _SPILL_CARRIERS
    firsts = np.arange(0, size, LANES)
    is_used = (firsts <= edge) | (size - LANES - firsts < edge)
    return AirModel(
        taps, window.to_air, channels.delays, shifts, common, rotations, is_used
    ), missed


def separate(model: AirModel, beams: Floats, spectra: Floats) -> Floats:
    """Fill `spectra[group, user, slot]` with LMMSE estimates, from
    `beams[group, beam, instant]`, which it spoils. Returns their errors, [user, bin].
    """
    size = model.common.size
    return _separate(model, twiddle_factors(size), slot_of(size), beams, spectra)


@optional_kernel
def _prepare(
    taps: Samples3,
    beams: Indices1,
    gains: Floats1,
    bin_turns: Samples1,
    delays: Indices1,
    cfos: Doubles1,
    centre: float,
    size: int,
) -> tuple[Samples, Indices, Samples, Samples, float]:
    """`AirModel`'s taps, shifts, common and rotations, and the share missed.

    For a path of delay τ the model is exact if C is E(φ), rolled back by τ. So τ is each user's
    mean delay, and the error is |1 − exp(j·2π·φ)|² on as many instants as its paths lie off that.
    """
    users, dimensions = taps.shape[:2]
    chosen, shifts = np.empty((users, beams.size, dimensions), np.complex64), np.empty_like(delays)
    common, rotations = np.empty(size, np.complex64), np.empty((users, size), np.complex64)
    fraction, powers, missed = np.empty(size, np.complex64), np.empty(dimensions), 0.0
    for user in range(users):
        turn, energy = 0j, 1e-30
        for d in range(dimensions):
            powers[d] = 0
            for b in range(beams.size):
                chosen[user, b, d] = tap = taps[user, d, beams[b]].conjugate() * gains[b]
                powers[d] += tap.real**2 + tap.imag**2
            turn, energy = turn + powers[d] * bin_turns[d], energy + powers[d]
        spread = 0.0
        for d in range(dimensions):
            apart = bin_turns[d] * turn.conjugate()
            spread += powers[d] / energy * abs(math.atan2(apart.imag, apart.real)) / math.tau
        delay = (delays[user] + round(math.atan2(turn.imag, turn.real) * size / math.tau)) % size
        offset = cfos[user] - centre
        shifts[user] = round(offset)
        missed = max(missed, spread * (2 * math.sin(math.pi * offset)) ** 2)
        fill_rotation(fraction, offset - shifts[user])
        fill_rotation(rotations[user], float(shifts[user]))
        for instant in range(size):
            rotations[user, instant] *= fraction[wrapped(instant + delay, size)] * np.float32(
                1 / size
            )
    fill_rotation(common, centre)
    for instant in range(size):
        common[instant] *= np.float32(size**-0.5)
    return chosen, shifts, common, rotations, missed


@optional_kernel
def _separate(
    model: AirModel, twiddles: Samples1, slots: Indices1, beams: Floats5, spectra: Floats5
) -> Floats:
    (users, count, dimensions), size, groups = model.taps.shape, twiddles.size, len(beams)
    for group in range(groups):
        for b in range(count):
            beam = beams[group, b]
            for instant in range(size):
                store(conj(conj(load(beam, instant)) * model.common[instant]), beam, instant)
            fft(beam, twiddles)

    # With bins in lanes: Hᴴ as [user, beam], and below it (Hᴴ·H + I)⁻¹. Then each bin's own.
    entries = -(-users * (count + users) // LANES) * LANES
    in_lanes, by_bin = (
        np.zeros((entries, 2, LANES), np.float32),
        np.empty((LANES, entries), np.complex64),
    )
    matched = in_lanes[: users * count].reshape(users, count, 2, LANES)
    inverse = in_lanes[users * count : users * (count + users)].reshape(users, users, 2, LANES)
    tile = np.empty((max(count, dimensions) + 2 * users, 2, LANES), np.float32)
    mixed, solved = tile[-2 * users : -users], tile[-users:]
    errors = np.ones((users, size), np.float32)
    for at in range(0, size, LANES):
        if not model.is_used[at // LANES]:
            for group in range(groups):
                for user in range(users):
                    for bin_ in range(at, at + LANES):
                        store(broadcast(0j), spectra, group, user, slots[bin_])
            continue
        _fill_systems(model, at, tile, matched, inverse)
        for user in range(users):
            for lane in range(LANES):
                own_bin = wrapped(at + lane - model.shifts[user], size)
                errors[user, own_bin] = inverse[user, user, 0, lane]
        for first in range(0, 2 * entries, LANES):
            transpose(in_lanes, first * LANES, LANES, LANES, by_bin, first, 2 * entries)
        for lane in range(LANES):
            matching = by_bin[lane, : users * count].reshape(users, count)
            solving = by_bin[lane, users * count : users * (count + users)].reshape(users, users)
            slot = slots[at + lane]
            for group in range(groups):
                for b in range(count):
                    store(load(beams, group, b, slot), tile, b)
                mix_rows(matching, tile, mixed)
                mix_rows(solving, mixed, solved)
                for user in range(users):
                    store(load(solved, user), spectra, group, user, slot)

    for group in range(groups):
        for user in range(users):
            spectrum, rotation = spectra[group, user], model.rotations[user]
            inverse_fft(spectrum, twiddles)
            for instant in range(size):
                store(conj(conj(load(spectrum, instant)) * rotation[instant]), spectrum, instant)
            fft(spectrum, twiddles)
    return errors


@subkernel
def _fill_systems(model: AirModel, at: int, tile: Floats, matched: Floats, inverse: Floats) -> None:
    """Hᴴ and (Hᴴ·H + I)⁻¹, for the bins on the air from `at` on."""
    (users, count, dimensions), size = model.taps.shape, model.common.size
    for user in range(users):
        first, delay = wrapped(at - model.shifts[user], size), model.delays[user]
        turns = phasor((load(_COUNT, 0) * delay + first * delay % size) * (math.tau / size))
        for d in range(dimensions):
            store(conj(load(model.basis, d, first)) * turns, tile, d)
        mix_rows(model.taps[user], tile, matched[user])
        for other in range(user + 1):
            straight = across = broadcast(0j)
            for b in range(count):
                own, others = load(matched, user, b), load(matched, other, b)
                straight, across = straight + own * real(others), across + own * imag(others)
            store(straight - times_j(across), inverse, user, other)
            store(conj(straight - times_j(across)), inverse, other, user)
        store(real(load(inverse, user, user)) * (1 + _LOADING) + 1, inverse, user, user)
    invert(inverse)


def require_kernels() -> None:
    require(_prepare, _separate)
