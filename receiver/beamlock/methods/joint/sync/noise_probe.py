"""The noise under strong users, without a fit of all beams down to it.

Strong users leak into every beam of the FFT. A taper across the array stops that, so the quietest
tapered beams hold noise and at most a few users, which least squares takes out.
"""

import math

import numpy as np

from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, conj, larger, power, smaller
from beamlock.simd.maths import fill_rotation, largest, lower_median, mix_rows, project_rows
from beamlock.simd.memory import broadcast, load, store

PROBED_BEAMS = 24
"""The least that an array must have."""
# Hann's window squared, as weights on neighbouring beams. Its sidelobes start at −47 dB.
_TAPER = np.array([1, -4, 6, -4, 1], np.float32) / np.float32(math.sqrt(70))
# A user is in a beam if its dimensions hold this many times their share: 1e-4 by chance.
_PRESENT = 2.5
_MOST_SWEEPS = 4
# A beam tells the noise if the last sweep took less than this share of it, ...
_SETTLED = 0.1
# ... if users took at most this share of its dimensions, ...
_MOST_LOAD = 0.5
# ... and if they were no louder than this over it, since their CFOs are known only so well.
_MOST_SNR = 100.0


@kernel
def probe_noise(
    beams: Samples, trainings: Samples, cfos: Doubles, users: Indices, projected: Floats
) -> float:
    """The noise power in `beams[instant, beam]`, or 0 if no beam tells it. The rest is `Fit`'s."""
    size, dimensions = trainings.shape[1:]
    scratch = np.empty((2, size, 2, LANES), np.float32)
    left, own = scratch[0], scratch[1]
    _quietest(beams, left)
    present, rotation = np.zeros((users.size, LANES), np.float32), np.empty(size, np.complex64)
    energy = broadcast(1e-20)
    for instant in range(size):
        energy += power(load(left, instant))
    whole = before = energy
    for _ in range(_MOST_SWEEPS):
        before = energy
        for row, k in enumerate(users):
            fill_rotation(rotation, cfos[k])
            for instant in range(size):
                store(conj(conj(load(left, instant)) * rotation[instant]), own, instant)
            project_rows(trainings[k], dimensions, own, projected)
            inside = broadcast(0.0)
            for d in range(dimensions):
                inside += power(load(projected, d))
            excess = inside * (size - dimensions) / ((energy - inside) * dimensions) - _PRESENT
            is_present = larger(smaller(excess * 1e9, 1), load(present, row))
            store(is_present, present, row)
            if largest(is_present) > 0:
                mix_rows(trainings[k], projected, own)
                for instant in range(size):
                    signal = load(own, instant) * rotation[instant] * is_present
                    store(load(left, instant) - signal, left, instant)
                energy -= inside * is_present
        if largest(1 - energy / before) < _SETTLED:
            break

    taken = broadcast(0.0)
    for row in range(users.size):
        taken += load(present, row) * dimensions
    table, powers, count = np.empty((2, LANES), np.float32), np.empty(LANES, np.float32), 0
    margin = smaller(_MOST_LOAD * size - taken, _MOST_SNR * energy - whole)
    store(smaller(margin, energy - (1 - _SETTLED) * before), table, 0)
    store(energy / (size - taken), table, 1)
    for lane in range(LANES):
        if table[0, lane] > 0:
            powers[count], count = table[1, lane], count + 1
    return lower_median(powers, count) if count else 0.0


@subkernel
def _quietest(beams: Samples, out: Floats) -> None:
    """Fill `out[instant]` with the tapered run of beams whose powers have the least product."""
    size, count = beams.shape
    run = LANES + _TAPER.size - 1
    levels = np.empty(count, np.float32)
    for at in range(0, count, LANES):
        energy = broadcast(1e-20)
        for instant in range(size):
            energy += power(load(beams, instant, min(at, count - LANES)))
        store(energy, levels, min(at, count - LANES))
    for b in range(count):
        levels[b] = math.log(levels[b])
    first, level, least = 0, 0.0, 0.0
    for b in range(count - 1):
        level += levels[(b + run) % count] - levels[b]
        if level < least:
            first, least = b + 1, level
    row = np.empty(run, np.complex64)
    for instant in range(size):
        for b in range(run):
            row[b] = beams[instant, first + b - count * (first + b >= count)]
        tapered = broadcast(0j)
        for b in range(_TAPER.size):
            tapered += load(row, b) * _TAPER[b]
        store(tapered, out, instant)
