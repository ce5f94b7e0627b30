"""Kernels for the link from the users' symbols to the beams, with one block in each lane.

The operator is Σₖ E(φₖ)·Fᴴ·diag(Hₖ). It is applied pair by pair, for those (user, beam) pairs
that matter, at one FFT each, and never formed as a matrix. Spectra are in bit-reversed order.
"""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Indices, Samples
from beamlock.simd.fft import fft, inverse_fft
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, Lanes, conj, dot
from beamlock.simd.maths import mix_rows
from beamlock.simd.memory import broadcast, load, store, total

_MOST_ITERATIONS = 60


class ChannelOperator(NamedTuple):
    """Pairs `firsts[b]` up to `firsts[b + 1]` belong to beam b."""

    firsts: Indices
    users: Indices
    """[pair]"""
    responses: Samples
    """[pair, bin], in natural order."""
    rotations: Samples
    """[user, instant]: E(φ)/√N, which makes the unscaled FFTs unitary."""
    twiddles: Samples
    order: Indices
    """The natural bin of each bit-reversed one."""
    overlaps: Samples
    """Empty for orthogonal beams. For `Eigenmodes`, which are beams of one pair each, theirs."""


class Preconditioner(NamedTuple):
    """What the preconditioner needs; the first two are from `CarrierGains`."""

    diagonals: Floats
    inverses: Samples
    rotations: Samples
    """As in `ChannelOperator`, for the CFOs that those were found with."""


@kernel
def _natural(order: Indices, bin_: int) -> np.uint64:
    """Unsigned, so that Numba need not allow for a negative index."""
    return np.uint64(order[bin_])


@kernel
def _analyse(beam: Floats, rotation: Samples, twiddles: Samples, out: Floats) -> None:
    for instant in range(rotation.size):
        store(conj(conj(load(beam, instant)) * rotation[instant]), out, instant)
    fft(out, twiddles)


@kernel
def _match(links: ChannelOperator, b: int, beam: Floats, spectra: Floats, work: Floats) -> None:
    """Add beam b's share of the matched filter to `spectra[user, bin]`."""
    for pair in range(links.firsts[b], links.firsts[b + 1]):
        user = links.users[pair]
        _analyse(beam, links.rotations[user], links.twiddles, work)
        for bin_ in range(links.twiddles.size):
            matched = conj(
                conj(load(work, bin_)) * links.responses[pair, _natural(links.order, bin_)]
            )
            store(load(spectra, user, bin_) + matched, spectra, user, bin_)


@kernel
def _add_signal(
    links: ChannelOperator, b: int, spectra: Floats, beam: Floats, work: Floats
) -> None:
    """Add to beam b what `spectra[user, bin]` put into it."""
    for pair in range(links.firsts[b], links.firsts[b + 1]):
        user = links.users[pair]
        for bin_ in range(links.twiddles.size):
            response = links.responses[pair, _natural(links.order, bin_)]
            store(load(spectra, user, bin_) * response, work, bin_)
        inverse_fft(work, links.twiddles)
        for instant in range(links.twiddles.size):
            signal = load(work, instant) * links.rotations[user, instant]
            store(load(beam, instant) + signal, beam, instant)


@kernel
def add_signals(links: ChannelOperator, spectra: Floats, beams: Floats, work: Floats) -> None:
    """Add what `spectra[group, user, bin]` put into `beams[group, beam, instant]`."""
    for group in range(spectra.shape[0]):
        for b in range(links.firsts.size - 1):
            _add_signal(links, b, spectra[group], beams[group, b], work[0])


@kernel
def correlate(
    beams: Floats, spectra: Floats, rotation: Samples, twiddles: Samples, out: Samples, work: Floats
) -> None:
    """out[beam, bin] = Σ over blocks of conj(symbol)·received, for the one user in `spectra`."""
    sums = work[1]
    for b in range(out.shape[0]):
        for bin_ in range(twiddles.size):
            store(broadcast(0j), sums, bin_)
        for group in range(spectra.shape[0]):
            _analyse(beams[group, b], rotation, twiddles, work[0])
            for bin_ in range(twiddles.size):
                product = conj(load(spectra, group, 0, bin_)) * load(work, 0, bin_)
                store(load(sums, bin_) + product, sums, bin_)
        for bin_ in range(twiddles.size):
            out[b, bin_] = total(load(sums, bin_))


@kernel
def _leak(links: ChannelOperator, x: Floats, out: Floats, streams: Floats, work: Floats) -> None:
    """Add to `out` what the matched filter takes in from other users' streams."""
    count, size = links.users.size, links.twiddles.size
    for b in range(count):
        _clear(streams[b], size)
        _add_signal(links, b, x, streams[b], work[0])
    sent, leaked = work[0], work[1]
    for instant in range(size):
        for b in range(count):
            store(load(streams, b, instant), sent, b)
        mix_rows(links.overlaps, sent, leaked)
        for b in range(count):
            store(load(leaked, b), streams, b, instant)
    for b in range(count):
        _match(links, b, streams[b], out, work[0])


@kernel
def _clear(beam: Floats, size: int) -> None:
    for instant in range(size):
        store(broadcast(0j), beam, instant)


@kernel
def _apply(
    links: ChannelOperator, lone: Floats, x: Floats, out: Floats, beams: Floats, work: Floats
) -> Lanes:
    """out = A·x, and xᴴ·A·x. `lone` is the diagonal that needs no FFT. `beams` is scratch."""
    users, size = lone.shape
    for user in range(users):
        for bin_ in range(size):
            store(load(x, user, bin_) * lone[user, bin_], out, user, bin_)
    if links.overlaps.size:
        _leak(links, x, out, beams, work)
    for b in range(links.firsts.size - 1):
        if links.firsts[b + 1] - links.firsts[b] > 1:
            _clear(work[1], size)
            _add_signal(links, b, x, work[1], work[0])
            _match(links, b, work[1], out, work[0])
    energy = broadcast(1e-30)
    for user in range(users):
        for bin_ in range(size):
            energy += dot(load(x, user, bin_), load(out, user, bin_))
    return energy


@kernel
def _turn(spectrum: Floats, rotation: Samples, back: bool, twiddles: Samples) -> None:
    """Apply a CFO to a spectrum, in place."""
    inverse_fft(spectrum, twiddles)
    for instant in range(twiddles.size):
        factor = rotation[instant].conjugate() if back else rotation[instant]
        store(load(spectrum, instant) * factor, spectrum, instant)
    fft(spectrum, twiddles)


@kernel
def _precondition(
    links: ChannelOperator, guide: Preconditioner, scales: Floats, residual: Floats, out: Floats
) -> Lanes:
    """out ≈ A⁻¹·residual, and residualᴴ·out: on the air, users meet in one system a carrier."""
    users, size = scales.shape
    for user in range(users):
        for bin_ in range(size):
            store(load(residual, user, bin_) * scales[user, bin_], out, user, bin_)
        _turn(out[user], guide.rotations[user], False, links.twiddles)
    energy, matrix = broadcast(1e-30), np.empty((users, users), np.complex64)
    scratch = np.empty((2, users, 2, LANES), np.float32)
    before, after = scratch[0], scratch[1]
    for bin_ in range(size):
        for j in range(users):
            store(load(out, j, bin_), before, j)
            for k in range(users):
                matrix[j, k] = guide.inverses[j, k, _natural(links.order, bin_)]
        mix_rows(matrix, before, after)
        for j in range(users):
            energy += dot(load(before, j), load(after, j))
            store(load(after, j), out, j, bin_)
    for user in range(users):
        _turn(out[user], guide.rotations[user], True, links.twiddles)
        for bin_ in range(size):
            store(load(out, user, bin_) * scales[user, bin_], out, user, bin_)
    return energy


@kernel
def _match_all(links: ChannelOperator, beams: Floats, out: Floats, work: Floats) -> None:
    for user in range(out.shape[0]):
        _clear(out[user], links.twiddles.size)
    for b in range(links.firsts.size - 1):
        _match(links, b, beams[b], out, work[0])


@kernel
def combine(
    links: ChannelOperator, beams: Floats, diagonal: Floats, x: Floats, work: Floats
) -> None:
    """`solve` for users that do not interfere: the matched filter over `diagonal[user, bin]`."""
    _match_all(links, beams, x, work)
    for user in range(x.shape[0]):
        for bin_ in range(links.twiddles.size):
            gain = 1 / diagonal[user, _natural(links.order, bin_)]
            store(load(x, user, bin_) * gain, x, user, bin_)


@kernel
def solve(
    links: ChannelOperator,
    beams: Floats,
    guide: Preconditioner,
    tolerance: float,
    x: Floats,
    vectors: Floats,
    work: Floats,
) -> None:
    """Solve (Hᴴ·H + V⁻¹)·x = Hᴴ·y by conjugate gradients, for y in `beams`, which it spoils.

    It stops when the preconditioned residual, in units of the noise, is below `tolerance` for the
    mean lane.
    """
    users, size = guide.diagonals.shape[1:]
    scales, lone = np.empty((users, size), np.float32), np.empty((users, size), np.float32)
    for user in range(users):
        for bin_ in range(size):
            scales[user, bin_] = (
                size * guide.diagonals[0, user, _natural(links.order, bin_)]
            ) ** -0.5
            lone[user, bin_] = guide.diagonals[1, user, _natural(links.order, bin_)]
    residual, direction, image = vectors[0, :users], vectors[1, :users], vectors[2, :users]
    _match_all(links, beams, residual, work)
    left = _precondition(links, guide, scales, residual, direction)
    for user in range(users):
        _clear(x[user], size)
    for _ in range(_MOST_ITERATIONS):
        length = left / _apply(links, lone, direction, image, beams, work)
        _add_scaled(x, direction, length, x)
        _add_scaled(residual, image, -length, residual)
        before, left = left, _precondition(links, guide, scales, residual, image)
        # What is left goes through the preconditioner too, for most of an iteration's gain.
        if not total(left) * min(4 * total(left) / total(before), 1.0) > tolerance * LANES:
            _add_scaled(x, image, broadcast(1.0), x)
            break
        _add_scaled(image, direction, left / before, direction)


@kernel
def _add_scaled(first: Floats, second: Floats, scale: Lanes, out: Floats) -> None:
    """out = first + scale·second"""
    for user in range(out.shape[0]):
        for bin_ in range(out.shape[1]):
            store(load(first, user, bin_) + load(second, user, bin_) * scale, out, user, bin_)
