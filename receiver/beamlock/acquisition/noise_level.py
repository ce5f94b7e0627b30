"""Each antenna's power in cells of time, and the power of cells that hold nothing but noise.

All powers are those of d[t] = x[t] − x[t − 4]. That comb takes out DC and leaking carriers, and
weighs the rest of the band evenly enough.
"""

import math

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Floats, Indices, Samples
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, conj, imag, power, real
from beamlock.simd.memory import broadcast, load, store

_COMB = 4
COMB_VARIANCE = 1.5
"""A mean of |d|² varies this many times as much as one of as many independent samples."""
OVERRUN_INSTANTS = LANES + 1
"""How far beyond a cell its last vector may read."""
# Stands in for the power of a dead antenna.
_LEAST_POWER = 1e-30
# Cells whose power lies within so many deviations of the lowest may be the same noise.
_SAME_LEVEL_Z = 5.0
# Noise fails either test of `_is_noise` about once in a thousand times.
_COHERENT_Z, _PREFIX_Z_SQUARED = 4.0, 11.0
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
def cell_levels(samples: Samples, first: int, cell: int, cells: int, antennas: int) -> Floats:
    """[cell, kind, antenna] for the first `antennas`; NaN for a cell that `samples` lack.

    Kind 0 is the mean |d|², and kind 1 the squared correlation with the next antenna.
    """
    columns = samples.shape[1]
    # With few antennas a vector holds several instants.
    step = max(LANES // columns, 1)
    vectors, lanes = cell // step, min(step * columns, LANES)
    levels = np.full((cells, 2, antennas), np.nan, np.float32)
    sums, held = np.empty((3, antennas), np.float32), np.empty((3, LANES), np.float32)
    for index in range(cells):
        start = first + index * cell
        if start < _COMB or start + cell + OVERRUN_INSTANTS > len(samples):
            continue
        sums[:] = 0
        for column in range(0, antennas, LANES):
            energy, product = broadcast(0.0), broadcast(0j)
            for at in range(start, start + vectors * step, step):
                own = load(samples, at, column) - load(samples, at - _COMB, column)
                next_ = load(samples, at, column + 1) - load(samples, at - _COMB, column + 1)
                energy += power(own)
                product += own * conj(next_)
            store(energy, held, 0)
            store(real(product), held, 1)
            store(imag(product), held, 2)
            antenna = column
            for lane in range(lanes if step > 1 else min(LANES, antennas - column)):
                for kind in range(3):
                    sums[kind, antenna] += held[kind, lane]
                antenna = antenna + 1 if antenna + 1 < columns else 0
        for antenna in range(antennas):
            levels[index, 0, antenna] = sums[0, antenna] / (vectors * step) + _LEAST_POWER
            levels[index, 1, antenna] = 0
        for antenna in range(antennas - 1):
            cross = float(sums[1, antenna]) ** 2 + float(sums[2, antenna]) ** 2
            powers = float(sums[0, antenna]) * float(sums[0, antenna + 1])
            levels[index, 1, antenna] = cross / (powers + _LEAST_POWER**2)
    return levels


@kernel
def noise_level(
    samples: Samples, end: int, cell: int, history: int, needed: int, size: int, prefix: int
) -> Floats:
    """Each antenna's noise power in the `history` cells before `end`; empty if none is proven."""
    antennas, first = samples.shape[1], end - history * cell
    # One vector of antennas is enough to choose by, and to see that a band is full.
    few = min(antennas, LANES)
    levels = cell_levels(samples, first, cell, history, few)
    chosen = _quietest(levels, cell)
    none = np.empty(0, np.float32)
    if chosen.size < needed:
        return none
    starts = first + cell * chosen[-needed:]
    if not _is_noise(samples, starts, cell, size, prefix):
        return none
    noise = np.zeros(antennas, np.float32)
    for index in chosen:
        row = levels[index : index + 1]
        if antennas > few:
            row = cell_levels(samples, first + index * cell, cell, 1, antennas)
        for antenna in range(antennas):
            noise[antenna] += row[0, 0, antenna] / chosen.size
    return noise


@subkernel
def _quietest(levels: Floats, cell: int) -> Indices:
    cells, _, antennas = levels.shape
    logs, lowest = np.empty(cells), math.inf
    for index in range(cells):
        total = 0.0
        for antenna in range(antennas):
            total += levels[index, 0, antenna]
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
                coherence += (along * along + across * across) / (instants * COMB_VARIANCE)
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
        for t in range(cell):
            at, to = np.uint64(starts[index] + t), np.uint64(index * cell + t)
            before = np.uint64(starts[index] + t - _COMB)
            for antenna in range(len(parts)):
                source = np.uint64(column + antenna)
                value = samples[at, source] - samples[before, source]
                parts[antenna, 0, to], parts[antenna, 1, to] = value.real, value.imag
    for antenna in range(len(parts)):
        values, energy = parts[antenna].ravel(), np.float32(_LEAST_POWER)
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
            phase = starts[index] % block
            for t in range(index * cell, (index + 1) * cell):
                folded[0, phase] += along[t]
                folded[1, phase] += across[t]
                folded[2, phase] += antennas * COMB_VARIANCE
                phase = phase + 1 if phase + 1 < block else 0
    most = real_sum = imag_sum = chance = 0.0
    for t in range(block + prefix):
        real_sum, imag_sum = real_sum + folded[0, t % block], imag_sum + folded[1, t % block]
        chance += folded[2, t % block]
        if t >= prefix:
            real_sum, imag_sum = real_sum - folded[0, t - prefix], imag_sum - folded[1, t - prefix]
            chance -= folded[2, t - prefix]
            most = max(most, (real_sum**2 + imag_sum**2) / max(chance, 1))
    return most
