"""The first stage: where the samples repeat after 16, as the short training does.

With cᵦ = Σ x[n + 16]·x*[n] over block b's 16 instants and all antennas, a frame at SNR ρ gives
|Σ cᵦ| / Σ |x|² = ρ / (1 + ρ) over its first nine blocks, and nothing over the next nine. A tone
gives the same in both, so their difference is what counts.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Floats, Floats1, Samples, Samples1
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj, power
from beamlock.simd.memory import broadcast, load, total
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, SHORT_TRAINING_PERIOD

BLOCK_SAMPLES = SHORT_TRAINING_PERIOD
_BLOCKS = 9
LARGEST_POWER = 1e30
"""More is damage. Kernels compare with it, since fast maths can fold `isfinite` away."""
LOOKAHEAD_SAMPLES = (2 * _BLOCKS + 2) * BLOCK_SAMPLES
# Noise passes once in e¹¹ windows, and then costs one look for the long training.
_NOISE_EXPONENT = 11.0
# Data from one direction are not averaged down by more antennas, and stay under this.
_DATA_SHARE = 0.3
_LEAST_OVER_SCATTER = 9.0
# So many whitened samples stay in the cache.
_PIECE_SAMPLES = 4096


class Candidate(NamedTuple):
    """A place where a frame may begin."""

    sample: int
    cfo: float
    """Coarse, within ±2 carriers."""
    whitener: Samples | None = None
    """[antenna, beam]: what it took to see it through interference."""


def find_candidates(
    samples: Samples, first_sample: int, whitener: Samples | None = None
) -> tuple[list[Candidate], Floats]:
    """Also each block's energy. `samples[instant, antenna]` begins at `first_sample`."""
    if whitener is None:
        beams = samples.shape[1]
        products, energies = block_sums(samples.reshape(-1), beams)
    else:
        beams, firsts = whitener.shape[1], range(0, len(samples), _PIECE_SAMPLES)
        pieces = (samples[at : at + _PIECE_SAMPLES + BLOCK_SAMPLES] @ whitener for at in firsts)
        sums = [block_sums(piece.reshape(-1), beams) for piece in pieces]
        products, energies = map(np.concatenate, zip(*sums, strict=True))
    least = math.sqrt(_NOISE_EXPONENT / (_BLOCKS * BLOCK_SAMPLES * beams))
    return [
        Candidate(first_sample + BLOCK_SAMPLES * int(at), cfo, whitener)
        for at, cfo in _peaks(products, energies, least).tolist()
    ], energies


@kernel
def block_sums(values: Samples1, antennas: int) -> tuple[Samples, Floats]:
    """cᵦ and Σ |x|² for each block of interleaved `values`. Damage is loud, and no period."""
    size = BLOCK_SAMPLES * antennas
    blocks = max(values.size // size - 1, 0)
    products, energies = np.empty(blocks, np.complex64), np.empty(blocks, np.float32)
    for block in range(blocks):
        product, energy = broadcast(0j), broadcast(0.0)
        for at in range(block * size, (block + 1) * size, LANES):
            now = load(values, at)
            product += load(values, at + size) * conj(now)
            energy += power(now)
        summed, level = total(product), total(energy)
        is_sound = abs(summed.real) + abs(summed.imag) + level < LARGEST_POWER
        products[block], energies[block] = (summed, level) if is_sound else (0j, LARGEST_POWER)
    return products, energies


@kernel
def _peaks(products: Samples1, energies: Floats1, least: float) -> Doubles:
    """[peak, (block, CFO)], at least nine blocks apart."""
    count = max(products.size - 2 * _BLOCKS, 0)
    sums, levels = np.zeros(products.size, np.complex64), np.zeros(products.size, np.float32)
    for offset in range(_BLOCKS):
        later, louder = products[offset:], energies[offset:]
        for block in range(later.size):
            sums[block] += later[block]
            levels[block] += louder[block]
    peaks, found, best = np.empty((count // _BLOCKS + 1, 2)), 0, 0.0
    for block in range(count):
        after = block + _BLOCKS + 1
        # The louder of the two, so that a window which only reaches into a frame scores less.
        level = float(max(levels[block], levels[after]))
        own = complex(sums[block])
        own_power = own.real**2 + own.imag**2
        if own_power <= (least * level) ** 2:
            continue
        contrast = own - sums[after]
        strength = min(own_power, contrast.real**2 + contrast.imag**2)
        share, scatter = math.sqrt(strength) / level, -own_power / _BLOCKS
        for at in range(block, block + _BLOCKS):
            scatter += float(products[at].real) ** 2 + float(products[at].imag) ** 2
        if share <= least or (share < _DATA_SHARE and strength < _LEAST_OVER_SCATTER * scatter):
            continue
        if not found or block >= peaks[found - 1, 0] + _BLOCKS:
            found, best = found + 1, 0.0
        if share > best:
            has_tone = abs(sums[after]) > _DATA_SHARE * levels[after]
            turn = contrast if has_tone else own
            cycles = math.atan2(turn.imag, turn.real) / math.tau
            best = share
            peaks[found - 1, 0], peaks[found - 1, 1] = block, cycles * FFT_SIZE / BLOCK_SAMPLES
    return peaks[:found]
