"""The noise under strong users, without a fit of all beams down to it.

Strong users leak into every beam of the FFT. A taper across the array stops that, so the quietest
tapered beams hold noise and at most a few users, which least squares takes out. Its CFOs come from
the whole frame, and so need no fitting.
"""

import math

import numpy as np

from beamlock.dtypes import (
    Doubles1,
    Floats,
    Floats1,
    Indices,
    Indices1,
    Samples,
    Samples2,
    Samples3,
)
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, conj, power
from beamlock.simd.maths import fill_rotation, lower_median
from beamlock.simd.memory import broadcast, load, store, total

# Hann's window squared, as weights on neighbouring beams. Its sidelobes start at −47 dB.
_TAPER = np.array([1, -4, 6, -4, 1], np.float32) / np.float32(math.sqrt(70))
_NO_TAPER = np.ones(1, np.float32)
_LEAST_TAPERED_BEAMS = 12
# Beams are probed until they hold so many samples, which gives 0.2 dB, but at least three: their
# median then passes over one that a stranger fills.
_SAMPLES, _LEAST_PROBES = 640, 3
# Users can be taken out of a beam and strangers cannot, so their energy counts for less.
_USERS_WEIGHT = 0.01
# A user is in a beam if its dimensions hold this many times their share: 1 in 300 by chance.
_PRESENT = 2.0
_MOST_SWEEPS = 12
# A beam tells the noise if the last sweep took less than this share of it, ...
_SETTLED = 0.03
# ... and if users took at most this share of its dimensions.
_MOST_LOAD = 0.6


@kernel
def probe_noise(
    beams: Samples2,
    taps: Samples3,
    others: Floats1,
    rows: Samples3,
    users: Indices1,
    delays: Indices1,
    cfos: Doubles1,
) -> float:
    """The noise power in the training block's `beams[instant, beam]`, or 0 if no beam tells it.

    `taps[row, dimension, beam]` show where the `users` are, whose trainings are
    `rows[user, dimension, instant]`, moved by `delays[row]`. `others[beam]` is the energy of what
    the fit took for noise, which shows where strangers are.
    """
    size, count = beams.shape
    taper = _TAPER if count >= _LEAST_TAPERED_BEAMS else _NO_TAPER
    rotations = np.empty((users.size, size), np.complex64)
    for row in range(users.size):
        fill_rotation(rotations[row], cfos[row])
    # Judged by the fit and not by the samples, or chance would pick the least noise.
    levels, left = _levels(taps, others, taper), np.empty(size, np.complex64)
    wanted = max(_SAMPLES // size, _LEAST_PROBES)
    powers, told = np.empty(wanted, np.float32), 0
    for _ in range(wanted):
        first = 0
        for b in range(count):
            first = b if levels[b] < levels[first] else first
        if not levels[first] < math.inf:
            break
        for b in range(first - taper.size // 2, first + taper.size // 2 + 1):
            levels[b % count] = math.inf
        for instant in range(size):
            left[instant] = 0
        for b in range(taper.size):
            column = np.uint64((first + b) % count)
            for instant in range(size):
                left[instant] += beams[instant, column] * taper[b]
        powers[told] = _noise_in(left, rows, users, delays, rotations)
        told += powers[told] > 0
    if not told:
        return 0.0
    median, inliers, summed = lower_median(powers, told), 0, 0.0
    for probe in range(told):
        if median / 2 < powers[probe] < 2 * median:
            inliers, summed = inliers + 1, summed + powers[probe]
    return summed / inliers


@subkernel
def _levels(taps: Samples, others: Floats, taper: Floats) -> Floats:
    """The energy under the taper that begins at each beam."""
    count = taps.shape[2]
    energies, levels = others.copy(), np.zeros(count, np.float32)
    for row in range(taps.shape[0]):
        for d in range(taps.shape[1]):
            for b in range(count):
                energies[b] += _USERS_WEIGHT * (
                    taps[row, d, b].real ** 2 + taps[row, d, b].imag ** 2
                )
    for b in range(count):
        for near in range(taper.size):
            levels[b] += energies[(b + near) % count] * abs(taper[near])
    return levels


@subkernel
def _noise_in(
    left: Samples, rows: Samples, users: Indices, delays: Indices, rotations: Samples
) -> float:
    """Take DC and the users out of one beam, by turns. The power that stays, or 0 if unsure."""
    dimensions, size = rows.shape[1:]
    is_present, taken = np.zeros(users.size, np.bool_), 1
    own, gains = np.empty(2 * size, np.complex64), np.empty(dimensions, np.complex64)
    for _ in range(_MOST_SWEEPS):
        sums, energies = broadcast(0j), broadcast(1e-20)
        for at in range(0, size, LANES):
            sums += load(left, at)
        for at in range(0, size, LANES):
            store(load(left, at) - total(sums) * (1 / size), left, at)
            energies += power(load(left, at))
        before = energy = float(total(energies))
        for row in range(users.size):
            # Twice over, so that a delay is only where to begin.
            for at in range(0, size, LANES):
                value = load(left, at) * conj(load(rotations, row, at))
                store(value, own, at)
                store(value, own, size + at)
            training, inside = rows[users[row]], 0.0
            for d in range(dimensions):
                sums = broadcast(0j)
                for at in range(0, size, LANES):
                    sums += load(own, delays[row] + at) * conj(load(training, d, at))
                gains[d] = total(sums)
                inside += gains[d].real ** 2 + gains[d].imag ** 2
            if not is_present[row]:
                if not inside * (size - dimensions) > _PRESENT * (energy - inside) * dimensions:
                    continue
                is_present[row], taken = True, taken + dimensions
            for at in range(0, size, LANES):
                sums = broadcast(0j)
                for d in range(dimensions):
                    sums += load(training, d, at) * gains[d]
                store(sums, own, at)
                store(sums, own, size + at)
            for at in range(0, size, LANES):
                signal = load(own, size - delays[row] + at) * load(rotations, row, at)
                store(load(left, at) - signal, left, at)
            energy -= inside
        if taken > _MOST_LOAD * size:
            break
        if energy > (1 - _SETTLED) * before:
            return float(energy / (size - taken))
    return 0.0
