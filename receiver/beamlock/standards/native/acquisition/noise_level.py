"""The power of the noise, from cells of time that can be shown to hold nothing else."""

import math

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Floats, Indices, Samples, Samples2
from beamlock.simd.comb import COMB_INSTANTS, COMB_VARIANCE, LEAST_POWER, comb_levels
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES

# The latest cells are tried first: at least so many, which keeps the noise's own error small.
_LEAST_RECENT_CELLS = 8
# Cells whose power lies within so many deviations of the lowest may be the same noise.
_SAME_LEVEL_Z = 5.0
# Noise fails either test of `_is_noise` about once in a thousand times.
_COHERENT_Z, _PREFIX_Z_SQUARED = 4.0, 11.0
# Neighbours that correlate by the root of this in one cell save the full test.
_PLAIN_COHERENCE = 0.1
# Antennas may correlate by this share of what the faintest decodable plane wave would give them.
_CROSSTALK_SHARE = 0.25
# So many prefix samples, over all antennas, show a user at 3 dB five deviations high.
_PREFIX_SAMPLES = 330
# From so many antennas on, users who are fewer always show as a correlation between them.
_LARGE_ARRAY = 8


def proof_samples(config: Config) -> float:
    """How many instants it takes to tell noise from frames that never pause."""
    waveform, antennas = config.waveform, config.array.antennas
    if antennas >= _LARGE_ARRAY and antennas > len(config.users):
        return 0
    if not waveform.cyclic_prefix:
        return math.inf
    blocks = math.ceil(_PREFIX_SAMPLES / (waveform.cyclic_prefix * min(antennas, LANES)))
    return (blocks + 1) * waveform.block_samples


@kernel
def noise_level(
    samples: Samples2, end: int, cell: int, history: int, needed: int, size: int, prefix: int
) -> Floats:
    """Each antenna's combed noise power in the `history` cells before `end`.

    Empty unless `needed` of them prove to be noise.
    """
    antennas, first = samples.shape[1], end - history * cell
    work = np.empty((3, antennas + LANES), np.float32)
    # One vector of antennas is enough to choose by, and to see that a band is full.
    levels = np.empty((history, min(antennas, LANES)), np.float32)
    known = history
    for low in (max(history - max(needed, _LEAST_RECENT_CELLS), 0), 0):
        if low == known:
            break
        for index in range(low, known):
            comb_levels(samples, first + index * cell, cell, levels[index], work)
        known = low
        chosen = _quietest(levels[low:], cell)
        starts = np.empty_like(chosen)
        for at in range(chosen.size):
            chosen[at] += low
            starts[at] = first + cell * chosen[at]
        if chosen.size >= needed and _is_noise(samples, starts[-needed:], cell, size, prefix):
            noise, row = np.zeros(antennas, np.float32), np.empty(antennas, np.float32)
            for index in chosen:
                if antennas > LANES:
                    comb_levels(samples, first + index * cell, cell, row, work)
                powers = row if antennas > LANES else levels[index]
                for antenna in range(antennas):
                    noise[antenna] += powers[antenna] / chosen.size
            return noise
    return np.empty(0, np.float32)


@subkernel
def _quietest(levels: Floats, cell: int) -> Indices:
    cells, antennas = levels.shape
    logs, lowest = np.empty(cells), math.inf
    for index in range(cells):
        total = 0.0
        for antenna in range(antennas):
            total += levels[index, antenna]
        logs[index] = math.log(total)
        if logs[index] < lowest:
            lowest = logs[index]
    highest = lowest + _SAME_LEVEL_Z * math.sqrt(COMB_VARIANCE / (cell * antennas))
    chosen, count = np.empty(cells, np.int64), 0
    for index in range(cells):
        if logs[index] <= highest and logs[index] < math.inf:
            chosen[count] = index
            count += 1
    return chosen[:count]


@subkernel
def _is_noise(samples: Samples, starts: Indices, cell: int, size: int, prefix: int) -> bool:
    """Whether the antennas are uncorrelated in those cells, and no prefix repeats in them."""
    antennas, instants = samples.shape[1], starts.size * cell
    work = np.empty((3, antennas + LANES), np.float32)
    neighbours = comb_levels(samples, starts[-1], cell, np.empty(antennas, np.float32), work)
    if neighbours > antennas * _PLAIN_COHERENCE + _COHERENT_Z**2 * antennas / cell:
        return False
    parts = np.empty((min(antennas, LANES), 2, instants), np.float32)
    # A user at 3 dB over all antennas makes two of them correlate by 2 / (2 + antennas).
    crosstalk = instants / COMB_VARIANCE * (_CROSSTALK_SHARE * 2 / (2 + antennas)) ** 2
    coherence, pairs = 0.0, 0
    for column in range(0, antennas, LANES):
        group = min(LANES, antennas - column)
        _normalize(samples, starts, cell, column, parts[:group])
        for i in range(group):
            for j in range(i):
                across = along = np.float32(0)
                for t in range(instants):
                    along += parts[i, 0, t] * parts[j, 0, t] + parts[i, 1, t] * parts[j, 1, t]
                    across += parts[i, 1, t] * parts[j, 0, t] - parts[i, 0, t] * parts[j, 1, t]
                coherence += float(along * along + across * across) / (instants * COMB_VARIANCE)
                pairs += 1
        if coherence > pairs * (1 + crosstalk) + _COHERENT_Z * (math.sqrt(pairs) + 1):
            return False
        if column == 0 and prefix:
            # Two users' prefixes can cancel on each antenna, and then do not between two.
            for shift in range(min(group, 2)):
                if (
                    _prefix_z_squared(parts[:group], shift, starts, size, prefix)
                    > _PREFIX_Z_SQUARED
                ):
                    return False
    return True


@subkernel
def _normalize(samples: Samples, starts: Indices, cell: int, column: int, parts: Floats) -> None:
    """parts[antenna, real or imaginary, instant] becomes d in those cells, of mean power 1."""
    for index in range(starts.size):
        for antenna in range(len(parts)):
            source = np.uint64(column + antenna)
            for t in range(cell):
                at, to = starts[index] + t, np.uint64(index * cell + t)
                value = (
                    samples[np.uint64(at), source] - samples[np.uint64(at - COMB_INSTANTS), source]
                )
                parts[antenna, 0, to], parts[antenna, 1, to] = value.real, value.imag
    for antenna in range(len(parts)):
        values, energy = parts[antenna].ravel(), np.float32(LEAST_POWER)
        for t in range(values.size):
            energy += values[t] * values[t]
        scale = np.float32(math.sqrt(parts.shape[2] / float(energy)))
        for t in range(values.size):
            values[t] *= scale


@subkernel
def _prefix_z_squared(parts: Floats, shift: int, starts: Indices, size: int, prefix: int) -> float:
    """The most, over the block, of |Σ d[t, m]·conj(d[t + N, m + shift])|² over chance."""
    antennas, _, instants = parts.shape
    block, cell, count = size + prefix, instants // starts.size, max(instants - size, 0)
    along, across = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for antenna in range(antennas):
        a, b = parts[antenna], parts[(antenna + shift) % antennas]
        # Opposite signs keep the two ways round a pair from cancelling.
        sign = np.float32(1 - 2 * (shift * antenna % 2))
        a_real, a_imag, b_real, b_imag = a[0], a[1], b[0, size:], b[1, size:]
        for t in range(count):
            along[t] += sign * (a_real[t] * b_real[t] + a_imag[t] * b_imag[t])
            across[t] += sign * (a_imag[t] * b_real[t] - a_real[t] * b_imag[t])
    folded = np.zeros((3, block), np.float32)
    for index in range(starts.size):
        last = index + (cell - 1 + size) // cell
        # Only cells that follow each other hold samples that lie N apart.
        if last < starts.size and starts[last] - starts[index] == (last - index) * cell:
            t, stop, phase = index * cell, (index + 1) * cell, starts[index] % block
            while t < stop:
                run = min(stop - t, block - phase)
                for step in range(run):
                    to, source = np.uint64(phase + step), np.uint64(t + step)
                    folded[0, to] += along[source]
                    folded[1, to] += across[source]
                    folded[2, to] += np.float32(antennas * COMB_VARIANCE)
                t, phase = t + run, 0
    most = real_sum = imag_sum = chance = 0.0
    for t in range(block + prefix):
        at = t if t < block else t - block
        real_sum, imag_sum = real_sum + folded[0, at], imag_sum + folded[1, at]
        chance += folded[2, at]
        if t >= prefix:
            real_sum, imag_sum = real_sum - folded[0, t - prefix], imag_sum - folded[1, t - prefix]
            chance -= folded[2, t - prefix]
            most = max(most, (real_sum**2 + imag_sum**2) / max(chance, 1))
    return most
