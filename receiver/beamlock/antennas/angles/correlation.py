"""The centre and width of a user's power, along evenly spaced antennas.

The correlation between antennas d apart is r(d) = ∫ p(u)·exp(−j·2π·d·u) du, with
u = spacing·cos θ. Its phase gives the centre of p, and its decay the width, with no blur from
the array's own beam.
"""

import math

import numpy as np

from beamlock.dtypes import Doubles, Samples, Samples2, Samples3
from beamlock.simd.jit import optional_kernel, subkernel
from beamlock.simd.lanes import LANES, conj
from beamlock.simd.memory import broadcast, load, total

# The width is read at the first distance where the correlation has lost this share. Nearer,
# noise would hide the decay; farther, the shape of p would matter more than its width.
_LOSS_READ_AT = 0.2
# Each distance tried is a third beyond the last, so that none overshoots that loss by much.
_DISTANCE_GROWTH = 3
# x = √(6·loss)·(1 + a·loss + b·loss³) solves sin(x)/x = 1 − loss to within 2%.
_SINC_A, _SINC_B = 0.15, 0.13
# How far noise and a few degrees of phase error move a bearing, in widths of the array's beam.
_BEARING_ERROR_BEAMS = 0.1
# A user is on one path if one vector of gains leaves less than this share of its channel. That
# allows for the noise of one training block down to about 3 dB.
_MOST_BESIDE_ONE_PATH = 0.1
_TINY = 1e-30

DOA_DEG, SPREAD_DEG, FIT, SIDE_UNCERTAIN, IS_ONE_PATH, ELEVATION_DEG = range(6)
"""The columns of a table of directions. FIT is |r(1)| / r(0)."""


@optional_kernel
def line_directions(channels: Samples3, spacing: float) -> tuple[Doubles, Samples]:
    """The table [user, column] of `channels[user, dimension, antenna]`, and their signatures.

    `spacing` is in wavelengths.
    """
    users, _, antennas = channels.shape
    table, signatures = np.empty((users, 5)), np.empty((users, antennas), np.complex64)
    for user in range(users):
        row, channel = table[user], channels[user]
        centre, width, row[FIT] = _centre_and_width(channel, np.int64(1))  # type: ignore[arg-type]
        row[DOA_DEG], row[SPREAD_DEG] = _angles_from_axis_deg(centre / spacing, width / spacing)
        row[SIDE_UNCERTAIN] = has_alias(centre, width, antennas, spacing)
        row[IS_ONE_PATH] = _fill_signature(channel, signatures[user])
    return table, signatures


@optional_kernel
def panel_directions(channels: Samples3, spacing: float, columns: int) -> tuple[Doubles, Samples]:
    """As `line_directions`, for rows of `columns` antennas, the lowest row first.

    Along a row u = spacing·cos φ·cos ψ, and up a column u = −spacing·sin ψ.
    """
    users, dimensions, antennas = channels.shape
    rows = antennas // columns
    table, signatures = np.empty((users, 6)), np.empty((users, antennas), np.complex64)
    by_column = np.empty((dimensions, antennas), np.complex64)
    for user in range(users):
        row, channel = table[user], channels[user]
        for d in range(dimensions):
            for up in range(rows):
                for along in range(columns):
                    by_column[d, along * rows + up] = channel[d, up * columns + along]
        x, x_width, x_fit = _centre_and_width(by_column, rows)
        z, z_width, z_fit = _centre_and_width(channel, columns)
        row[ELEVATION_DEG] = _acos_deg(z / spacing) - 90
        level = spacing * math.cos(math.radians(row[ELEVATION_DEG])) + _TINY
        upright = math.sqrt(max(spacing**2 - x**2, 0.0))
        row[DOA_DEG], row[SPREAD_DEG] = _angles_from_axis_deg(x / level, x_width / level)
        row[FIT] = min(x_fit, z_fit)
        sideways = has_alias(x, x_width, columns, level)
        row[SIDE_UNCERTAIN] = sideways or has_alias(z, z_width, rows, upright)
        row[IS_ONE_PATH] = _fill_signature(channel, signatures[user])
    return table, signatures


@optional_kernel
def one_path_signature(channel: Samples2) -> Samples | None:
    """[antenna]: the gains of `channel[dimension, antenna]`, if it is one path."""
    signature = np.empty(channel.shape[1], np.complex64)
    return signature if _fill_signature(channel, signature) else None


@subkernel
def has_alias(centre: float, half_width: float, antennas: int, reach: float) -> bool:
    """Whether a whole cycle less from antenna to antenna would be a real direction too.

    All are in cycles from one antenna to the next, of which real directions give up to `reach`.
    """
    return 1 - abs(centre) - half_width - _BEARING_ERROR_BEAMS / antennas < reach


@subkernel
def _centre_and_width(channel: Samples, stride: int) -> tuple[float, float, float]:
    """The centre and half-width of u, and |r(1)| / r(0), where neighbours lie `stride` apart."""
    farthest = channel.shape[1] // stride // 2
    power = _correlation(channel, 0 * stride).real + _TINY
    far = _correlation(channel, stride)
    centre, fit = _cycles(far), min(abs(far) / power, 1.0)
    distance, loss = 1, 1 - fit
    while loss < _LOSS_READ_AT and distance < farthest:
        # The loss grows at most as the distance squared, which rules some distances out unseen.
        # But the two antennas at the ends can hide a loss of their share.
        curvature = (loss + distance * stride / channel.shape[1]) / (distance * distance)
        distance = min(distance + 1 + distance // _DISTANCE_GROWTH, farthest)
        while curvature * distance * distance < _LOSS_READ_AT and distance < farthest:
            distance = min(distance + 1 + distance // _DISTANCE_GROWTH, farthest)
        far = _correlation(channel, distance * stride)
        loss = max(0.0, 1 - abs(far) / power)
    cycles = _cycles(far)
    # A flat p of half-width w has |r| = sinc(2π·d·w).
    radians = math.sqrt(6 * loss) * (1 + loss * (_SINC_A + _SINC_B * loss * loss))
    centre = (cycles + round(centre * distance - cycles)) / distance
    return centre, radians / (math.tau * distance), fit


@subkernel
def _correlation(channel: Samples, offset: int) -> complex:
    """Σ over dimensions of the mean of h[m + offset]·h*[m], for h = `channel[dimension]`."""
    pairs = channel.shape[1] - offset
    in_vectors = pairs - pairs % LANES
    lanes, rest = broadcast(0j), 0j
    for d in range(channel.shape[0]):
        for antenna in range(0, in_vectors, LANES):
            lanes += load(channel, d, antenna + offset) * conj(load(channel, d, antenna))
        for antenna in range(in_vectors, pairs):
            rest += channel[d, antenna + offset] * channel[d, antenna].conjugate()
    return complex((total(lanes) + rest) * (1 / pairs))


@subkernel
def _fill_signature(channel: Samples, signature: Samples) -> bool:
    """signature = Σ h·(hᴴ·v) / ‖v‖², over the dimensions h, of which v is the strongest.

    It gives up, and returns False, as soon as too much of `channel` has lain beside v.
    """
    dimensions, antennas = channel.shape
    strongest, most, allowance = 0, _TINY, 0.0
    for d in range(dimensions):
        energy = _inner(channel, d, d).real
        allowance += _MOST_BESIDE_ONE_PATH * energy
        if energy > most:
            strongest, most = d, energy
    for m in range(antennas):
        signature[m] = 0
    for d in range(dimensions):
        weight = _inner(channel, d, strongest) * (1 / most)
        allowance -= _inner(channel, d, d).real - most * (weight * weight.conjugate()).real
        if not allowance > 0:
            return False
        for m in range(antennas):
            signature[m] += channel[d, m] * np.complex64(weight)
    return True


@subkernel
def _inner(channel: Samples, first: int, second: int) -> complex:
    """channel[first]ᴴ·channel[second]"""
    antennas = channel.shape[1]
    in_vectors = antennas - antennas % LANES
    lanes, rest = broadcast(0j), 0j
    for antenna in range(0, in_vectors, LANES):
        lanes += load(channel, second, antenna) * conj(load(channel, first, antenna))
    for antenna in range(in_vectors, antennas):
        rest += channel[second, antenna] * channel[first, antenna].conjugate()
    return complex(total(lanes) + rest)


@subkernel
def _cycles(correlation: complex) -> float:
    return -math.atan2(correlation.imag, correlation.real) / math.tau


@subkernel
def _angles_from_axis_deg(cosine: float, half_width: float) -> tuple[float, float]:
    """The centre and half-width of the angles, from those of their cosines."""
    return _acos_deg(cosine), (_acos_deg(cosine - half_width) - _acos_deg(cosine + half_width)) / 2


@subkernel
def _acos_deg(cosine: float) -> float:
    return math.degrees(math.acos(max(-1.0, min(cosine, 1.0))))
