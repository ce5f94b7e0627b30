"""Kernels for the link from the users' symbols to the beams, with one block in each lane.

The operator is Σₖ E(φₖ)·Fᴴ·diag(Hₖ). It is applied pair by pair, for those (user, beam) pairs
that matter, at one FFT each, and never formed as a matrix. Spectra are in digit-reversed order.
"""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import (
    Floats,
    Floats2,
    Floats4,
    Floats5,
    Indices,
    Indices1,
    Samples,
    Samples1,
    Samples2,
    Samples3,
)
from beamlock.simd.fft import fft, inverse_fft
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, Lanes, conj, dot
from beamlock.simd.maths import clear_rows, mix_rows
from beamlock.simd.memory import broadcast, load, store, total

# Only more users than antennas need so many.
_MOST_ITERATIONS = 60
# The last step is expected to gain as much as the one before, less this factor.
_LAST_STEP_MARGIN = 4.0


class ChannelOperator(NamedTuple):
    """Pairs `firsts[b]` up to `firsts[b + 1]` belong to beam b."""

    firsts: Indices1
    users: Indices1
    """[pair]"""
    responses: Samples2
    """[pair, bin], in natural order."""
    rotations: Samples2
    """[user, instant]: E(φ)/√N, which makes the unscaled FFTs unitary."""
    twiddles: Samples1
    order: Indices1
    """The natural bin of each digit-reversed one."""
    overlaps: Samples2
    """Empty for orthogonal beams. For `Eigenmodes`, which are beams of one pair each, theirs."""


class Preconditioner(NamedTuple):
    """One K × K system for each frequency on the air. All four are `CarrierGains`'."""

    diagonal: Floats2
    unshared_diagonal: Floats2
    inverses: Samples3
    rotations: Samples2


@subkernel
def _natural(order: Indices, bin_: int) -> np.uint64:
    """Unsigned, so that Numba need not allow for a negative index."""
    return np.uint64(order[bin_])


@subkernel
def _analyse(beam: Floats, rotation: Samples, twiddles: Samples, out: Floats) -> None:
    """out[bin] = F·Eᴴ·beam[instant]"""
    for instant in range(rotation.size):
        store(conj(conj(load(beam, instant)) * rotation[instant]), out, instant)
    fft(out, twiddles)


@subkernel
def _match(operator: ChannelOperator, b: int, beam: Floats, spectra: Floats, work: Floats) -> None:
    """Add beam b's share of the matched filter to `spectra[user, bin]`."""
    for pair in range(operator.firsts[b], operator.firsts[b + 1]):
        user = operator.users[pair]
        _analyse(beam, operator.rotations[user], operator.twiddles, work)
        for bin_ in range(operator.twiddles.size):
            matched = conj(
                conj(load(work, bin_)) * operator.responses[pair, _natural(operator.order, bin_)]
            )
            store(load(spectra, user, bin_) + matched, spectra, user, bin_)


@subkernel
def _add_signal(
    operator: ChannelOperator, b: int, spectra: Floats, beam: Floats, work: Floats
) -> None:
    """Add to beam b what `spectra[user, bin]` put into it."""
    for pair in range(operator.firsts[b], operator.firsts[b + 1]):
        user = operator.users[pair]
        for bin_ in range(operator.twiddles.size):
            response = operator.responses[pair, _natural(operator.order, bin_)]
            store(load(spectra, user, bin_) * response, work, bin_)
        inverse_fft(work, operator.twiddles)
        for instant in range(operator.twiddles.size):
            signal = load(work, instant) * operator.rotations[user, instant]
            store(load(beam, instant) + signal, beam, instant)


@subkernel
def _leak(operator: ChannelOperator, x: Floats, out: Floats, modes: Floats, work: Floats) -> None:
    """Add to `out` what the matched filter takes in from other users' modes."""
    count, size = operator.users.size, operator.twiddles.size
    for b in range(count):
        clear_rows(modes[b], size)
        _add_signal(operator, b, x, modes[b], work[0])
    sent, leaked = work[0], work[1]
    for instant in range(size):
        for b in range(count):
            store(load(modes, b, instant), sent, b)
        mix_rows(operator.overlaps, sent, leaked)
        for b in range(count):
            store(load(leaked, b), modes, b, instant)
    for b in range(count):
        _match(operator, b, modes[b], out, work[0])


@subkernel
def _apply(
    operator: ChannelOperator, unshared: Floats, x: Floats, out: Floats, beams: Floats, work: Floats
) -> Lanes:
    """out = A·x, and xᴴ·A·x. `unshared` is the diagonal that needs no FFT. `beams` is scratch."""
    users, size = unshared.shape
    for user in range(users):
        for bin_ in range(size):
            store(load(x, user, bin_) * unshared[user, bin_], out, user, bin_)
    if operator.overlaps.size:
        _leak(operator, x, out, beams, work)
    for b in range(operator.firsts.size - 1):
        if operator.firsts[b + 1] - operator.firsts[b] > 1:
            clear_rows(work[1], size)
            _add_signal(operator, b, x, work[1], work[0])
            _match(operator, b, work[1], out, work[0])
    energy = broadcast(1e-30)
    for user in range(users):
        for bin_ in range(size):
            energy += dot(load(x, user, bin_), load(out, user, bin_))
    return energy


@subkernel
def _shift(spectrum: Floats, rotation: Samples, back: bool, twiddles: Samples) -> None:
    """Apply a CFO to a spectrum, in place."""
    inverse_fft(spectrum, twiddles)
    for instant in range(twiddles.size):
        factor = rotation[instant].conjugate() if back else rotation[instant]
        store(load(spectrum, instant) * factor, spectrum, instant)
    fft(spectrum, twiddles)


@subkernel
def _precondition(
    operator: ChannelOperator,
    preconditioner: Preconditioner,
    scales: Floats,
    residual: Floats,
    out: Floats,
) -> Lanes:
    """out ≈ A⁻¹·residual, and residualᴴ·out: on the air, users meet in one system a carrier."""
    users, size = scales.shape
    for user in range(users):
        for bin_ in range(size):
            store(load(residual, user, bin_) * scales[user, bin_], out, user, bin_)
        _shift(out[user], preconditioner.rotations[user], False, operator.twiddles)
    energy, matrix = broadcast(1e-30), np.empty((users, users), np.complex64)
    scratch = np.empty((2, users, 2, LANES), np.float32)
    before, after = scratch[0], scratch[1]
    for bin_ in range(size):
        for j in range(users):
            store(load(out, j, bin_), before, j)
            for k in range(users):
                matrix[j, k] = preconditioner.inverses[j, k, _natural(operator.order, bin_)]
        mix_rows(matrix, before, after)
        for j in range(users):
            energy += dot(load(before, j), load(after, j))
            store(load(after, j), out, j, bin_)
    for user in range(users):
        _shift(out[user], preconditioner.rotations[user], True, operator.twiddles)
        for bin_ in range(size):
            store(load(out, user, bin_) * scales[user, bin_], out, user, bin_)
    return energy


@subkernel
def _match_all(operator: ChannelOperator, beams: Floats, out: Floats, work: Floats) -> None:
    """out[user, bin] = Hᴴ·beams[beam, instant]"""
    for user in range(out.shape[0]):
        clear_rows(out[user], operator.twiddles.size)
    for b in range(operator.firsts.size - 1):
        _match(operator, b, beams[b], out, work[0])


@kernel
def combine(
    operator: ChannelOperator, beams: Floats4, diagonal: Floats2, x: Floats4, work: Floats4
) -> None:
    """`solve` for users that do not interfere: the matched filter over `diagonal[user, bin]`."""
    _match_all(operator, beams, x, work)
    for user in range(x.shape[0]):
        for bin_ in range(operator.twiddles.size):
            gain = 1 / diagonal[user, _natural(operator.order, bin_)]
            store(load(x, user, bin_) * gain, x, user, bin_)


@kernel
def solve(
    operator: ChannelOperator,
    beams: Floats4,
    preconditioner: Preconditioner,
    tolerance: float,
    iterates: bool,
    x: Floats4,
    vectors: Floats5,
    work: Floats4,
) -> None:
    """Solve (Hᴴ·H + V⁻¹)·x = Hᴴ·y by conjugate gradients, for y in `beams`, which it spoils.

    It stops when the preconditioned residual, in units of the noise, is below `tolerance` for the
    mean lane. `beams` is [beam, instant] and `x` [user, bin]; `vectors[3, user, bin]` is scratch.
    Unless it `iterates`, x is only the preconditioned matched filter.
    """
    users, size = preconditioner.diagonal.shape
    scales, unshared = np.empty((users, size), np.float32), np.empty((users, size), np.float32)
    for user in range(users):
        for bin_ in range(size):
            scales[user, bin_] = (
                size * preconditioner.diagonal[user, _natural(operator.order, bin_)]
            ) ** -0.5
            unshared[user, bin_] = preconditioner.unshared_diagonal[
                user, _natural(operator.order, bin_)
            ]
    residual, direction, image = vectors[0, :users], vectors[1, :users], vectors[2, :users]
    _match_all(operator, beams, residual, work)
    left = _precondition(operator, preconditioner, scales, residual, direction if iterates else x)
    if not iterates:
        return
    for user in range(users):
        clear_rows(x[user], size)
    for _ in range(_MOST_ITERATIONS):
        length = left / _apply(operator, unshared, direction, image, beams, work)
        _add_scaled(x, direction, length, x)
        _add_scaled(residual, image, -length, residual)
        before, left = left, _precondition(operator, preconditioner, scales, residual, image)
        # What is left goes through the preconditioner too, for most of an iteration's gain.
        if (
            not total(left) * min(_LAST_STEP_MARGIN * total(left) / total(before), 1.0)
            > tolerance * LANES
        ):
            _add_scaled(x, image, broadcast(1.0), x)
            break
        _add_scaled(image, direction, left / before, direction)


@subkernel
def _add_scaled(first: Floats, second: Floats, scale: Lanes, out: Floats) -> None:
    """out = first + scale·second"""
    for user in range(out.shape[0]):
        for bin_ in range(out.shape[1]):
            store(load(first, user, bin_) + load(second, user, bin_) * scale, out, user, bin_)
