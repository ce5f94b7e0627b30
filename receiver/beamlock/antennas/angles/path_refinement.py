"""Least squares for all of a user's paths at once, by Levenberg-Marquardt.

    H[s, m] = Σₗ cₗ · eₗ[s] · aₗ[m],   eₗ[s] = exp(−j·2π·s·tₗ),   aₗ[m] = exp(+j·2π·x[m]·kₗ)

t is the delay in FFT lengths. Every derivative is again a function of s times a function of m,
so the normal equations follow from two small Gram matrices. The gains c are solved anew at each
trial (variable projection), without which paths that lie close converge slowly.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Doubles, Doubles2, Indices, Indices1
from beamlock.simd.jit import optional_kernel, subkernel

Complex = NDArray[np.complex128]

# One path settles in three steps, and close pairs in about ten.
_MOST_STEPS = 40
# Damping starts near Gauss-Newton, and moves by this factor with each success or failure.
_FIRST_DAMPING, _DAMPING_FACTOR, _HOPELESS_DAMPING = 1e-4, 8.0, 1e3
# Keeps two paths from closing in on each other with huge, opposite gains. It shrinks a lone
# path's gain by this share.
_RIDGE = 1e-5
_TINY = 1e-30


@optional_kernel
def refine_paths(
    channel: Annotated[NDArray[np.complex128], 2],
    carriers: Indices1,
    coordinates: Doubles2,
    paths: Doubles2,
    settled: float,
) -> tuple[Complex, Complex]:
    """Move `paths[path, (t, k along each axis)]` to the nearest fit of `channel[antenna, carrier]`.

    It stops when a step explains less energy than `settled`. Returns the gains [path], and the
    residual [antenna, carrier].
    """
    count, width = paths.shape
    trial = paths.copy()
    gains = np.zeros(count, np.complex128)
    normal, gradient = np.zeros((0, 0)), np.zeros(0)
    explained, damping = -1.0, _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        energy, new_gains, new_normal, new_gradient = _linearize(
            channel, carriers, coordinates, trial
        )
        progress = energy - explained
        if progress > 0:
            explained, gains, normal, gradient = energy, new_gains, new_normal, new_gradient
            for path in range(count):
                for column in range(width):
                    paths[path, column] = trial[path, column]
        damping *= 1 / _DAMPING_FACTOR if progress > 0 else _DAMPING_FACTOR
        if not abs(progress) > settled or damping > _HOPELESS_DAMPING or not gradient.size:
            break
        step = _solve(normal, gradient, gradient.size, 2 * count, damping)
        for path in range(count):
            for column in range(width):
                trial[path, column] = paths[path, column] + step[(2 + column) * count + path]

    residual = channel.copy()
    over_carriers, over_antennas = _factors(carriers, coordinates, paths)
    for path in range(count):
        for m in range(channel.shape[0]):
            weight = gains[path] * over_antennas[path, m]
            for s in range(carriers.size):
                residual[m, s] -= weight * over_carriers[path, s]
    return gains, residual


@subkernel
def _linearize(
    channel: Complex, carriers: Indices, coordinates: Doubles, paths: Doubles
) -> tuple[float, Complex, Doubles, Doubles]:
    """The energy explained, the gains, Re(JᴴJ) and Re(Jᴴ·residual).

    The unknowns are Re c, Im c, t and each axis of k, in that order, each for all paths.
    """
    count, width = paths.shape
    over_carriers, over_antennas = _factors(carriers, coordinates, paths)
    beams = np.zeros((len(over_antennas), carriers.size), np.complex128)
    for row in range(len(over_antennas)):
        for m in range(channel.shape[0]):
            weight = over_antennas[row, m].conjugate()
            for s in range(carriers.size):
                beams[row, s] += weight * channel[m, s]
    matched = _inner_products(over_carriers, beams)
    carrier_gram = _inner_products(over_carriers, over_carriers)
    antenna_gram = _inner_products(over_antennas, over_antennas)

    unknowns = (2 + width) * count
    normal, gradient = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
    factors, gains = np.zeros(unknowns, np.complex128), np.zeros(count, np.complex128)
    for path in range(count):
        factors[path], factors[count + path] = 1, 1j
    energy = 0.0
    for size in (2 * count, unknowns):  # first the gains alone, on which the rest depends
        for i in range(size):
            p, q = _rows(i, count)
            left = matched[p, q]
            for path in range(count):
                left -= gains[path] * carrier_gram[p, path] * antenna_gram[q, path]
            gradient[i] = (factors[i].conjugate() * left).real
            for j in range(i + 1):
                other_p, other_q = _rows(j, count)
                overlap = carrier_gram[p, other_p] * antenna_gram[q, other_q]
                normal[i, j] = (factors[i].conjugate() * factors[j] * overlap).real
        for i in range(2 * count):
            normal[i, i] += _RIDGE * channel.size
            gradient[i] -= _RIDGE * channel.size * (factors[i].conjugate() * gains[i % count]).real
        if size < unknowns:
            solution = _solve(normal, gradient, size, size, 0.0)
            for path in range(count):
                gains[path] = complex(solution[path], solution[count + path])
                energy += (gains[path].conjugate() * matched[path, path]).real
            for i in range(size, unknowns):
                factors[i] = gains[i % count]
    return energy, gains, normal, gradient


@subkernel
def _rows(unknown: int, count: int) -> tuple[int, int]:
    """The rows of the two `_factors` whose product is the derivative by that unknown."""
    kind, path = unknown // count, unknown % count
    return path + (count if kind == 2 else 0), path + count * max(kind - 2, 0)


@subkernel
def _factors(carriers: Indices, coordinates: Doubles, paths: Doubles) -> tuple[Complex, Complex]:
    """[row, carrier]: each e, then each ∂e/∂t. [row, antenna]: each a, then ∂a/∂k by axes."""
    (count, width), antennas = paths.shape, len(coordinates)
    over_carriers = np.zeros((2 * count, carriers.size), np.complex128)
    over_antennas = np.zeros((width * count, antennas), np.complex128)
    for path in range(count):
        value = step = _phasor(-paths[path, 0])
        for s in range(carriers.size):
            is_next = s > 0 and carriers[s] == carriers[s - 1] + 1
            value = value * step if is_next else _phasor(-paths[path, 0] * carriers[s])
            over_carriers[path, s] = value
            over_carriers[count + path, s] = value * complex(0, -math.tau * carriers[s])
        for m in range(antennas):
            cycles = 0.0
            for axis in range(1, width):
                cycles += coordinates[m, axis - 1] * paths[path, axis]
            value = over_antennas[path, m] = _phasor(cycles)
            for axis in range(1, width):
                slope = complex(0, math.tau * coordinates[m, axis - 1])
                over_antennas[axis * count + path, m] = value * slope
    return over_carriers, over_antennas


@subkernel
def _phasor(cycles: float) -> complex:
    return complex(math.cos(math.tau * cycles), math.sin(math.tau * cycles))


@subkernel
def _inner_products(first: Complex, second: Complex) -> Complex:
    """[i, j] = first[i]ᴴ·second[j]"""
    products = np.zeros((len(first), len(second)), np.complex128)
    for i in range(len(first)):
        for j in range(len(second)):
            real = imag = 0.0
            for n in range(first.shape[1]):
                term = first[i, n].conjugate() * second[j, n]
                real, imag = real + term.real, imag + term.imag
            products[i, j] = complex(real, imag)
    return products


@subkernel
def _solve(
    normal: Doubles, right: Doubles, size: int, first_damped: int, damping: float
) -> Doubles:
    """By Cholesky, on the lower triangle of the first `size` rows."""
    lower, solution = np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        for j in range(i + 1):
            rest = normal[i, j] * (1 + damping if i == j >= first_damped else 1.0)
            for n in range(j):
                rest -= lower[i, n] * lower[j, n]
            lower[i, j] = math.sqrt(max(rest, _TINY)) if i == j else rest / lower[j, j]
        rest = right[i]
        for n in range(i):
            rest -= lower[i, n] * solution[n]
        solution[i] = rest / lower[i, i]
    for i in range(size - 1, -1, -1):
        for n in range(i + 1, size):
            solution[i] -= lower[n, i] * solution[n]
        solution[i] /= lower[i, i]
    return solution
