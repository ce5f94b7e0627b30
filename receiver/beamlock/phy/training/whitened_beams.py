"""The strongest few beams of a span of samples, made white in space and rid of tones.

After this, noise, data blocks and strangers all look alike, whatever their power or direction.
That is what lets a threshold follow from a false-alarm rate.
"""

import math

import numpy as np

from beamlock.dtypes import (
    Flags1,
    Floats,
    Floats1,
    Floats3,
    Floats4,
    Indices1,
    Samples,
    Samples1,
    Samples2,
    read_only,
)
from beamlock.phy.grid import ResourceGrid
from beamlock.simd.fft import bin_at, fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, Lanes, conj, dot, larger, power, smaller
from beamlock.simd.maths import gather_rows
from beamlock.simd.memory import broadcast, complex_lanes, load, store, total, transpose

# A bin this far above the geometric mean is taken for a tone.
_TONE_RATIO = 6.0
# Single precision cannot resolve directions weaker than this share of the total power.
_LOADING = 1e-6
_LARGEST_SAMPLE = 1e12
# An instant this far above those around it is a click. One antenna's OFDM gets there once in 5,000.
_CLICK_RATIO = 12.0
# So many groups of beams are still in a small second-level cache when their power is summed.
_CACHED_GROUPS = 8


@kernel
def is_damaged(samples: Samples2) -> bool:
    """For a whole number of vectors."""
    values, energy = samples.ravel(), broadcast(0.0)
    for at in range(0, values.size, LANES):
        energy += power(load(values, at))
    return not total(energy) < _LARGEST_SAMPLE**2


def without_damage(samples: Samples) -> Samples:
    """A copy with zeros in place of NaN, infinity and values whose power would overflow."""
    with np.errstate(all="ignore"):
        return np.where(np.abs(samples) < _LARGEST_SAMPLE, samples, np.complex64(0))


class WhitenedBeams:
    """Turns [instant, antenna] into the spectra of `count` beams, each of mean power 1."""

    def __init__(self, grid: ResourceGrid, antennas: int, instants: int, max_cfo: float) -> None:
        self.count = max(1, min(antennas, LANES, grid.carriers.size // 3))
        size = 1 << (antennas - 1).bit_length()
        self._spatial_twiddles, self._beam_order = twiddle_factors(size), slot_of(size)
        self._twiddles = twiddle_factors(instants)
        carriers = np.fft.fftfreq(instants, 1 / grid.fft_size)[bin_at(instants)]
        edge = grid.edge + 0.5 + max_cfo
        self._in_band = (np.abs(carriers) <= edge) & (carriers != 0)
        # The spare beam keeps the groups from sharing cache sets.
        self._all_beams = complex_lanes(instants // LANES, size + 1)
        self._spectra, self._powers = complex_lanes(instants), np.zeros(size, np.float32)

    def __call__(self, samples: Samples) -> Floats:
        """Lanes of beams, [slot]. The next call overwrites them."""
        self._powers, power_sum = self._beam_powers(samples)
        if not power_sum < _LARGEST_SAMPLE**2:
            self._powers, _ = self._beam_powers(without_damage(samples))
        return self.next_beams()

    def next_beams(self) -> Floats:
        """The same for the same samples, from the beams that have not yet been given."""
        _pick_beams(self._all_beams, self._powers, self._beam_order, self._spectra)
        fft(self._spectra, self._twiddles)
        _drop_tones(self._spectra, self._in_band)
        _whiten(self._spectra, min(max(self._beam_order.size, 2), LANES), self.count)
        return self._spectra

    def _beam_powers(self, samples: Samples) -> tuple[Floats, float]:
        return _form_beams(read_only(samples), self._spatial_twiddles, self._all_beams)


@kernel
def _form_beams(samples: Samples2, twiddles: Samples1, beams: Floats4) -> tuple[Floats, float]:
    """Fill `beams`, lanes of instants as [group, beam]; return powers without DC, and their sum."""
    instants, antennas = samples.shape
    means, powers = np.zeros(twiddles.size, np.complex64), np.zeros(twiddles.size, np.float32)
    for first in range(0, beams.shape[0], _CACHED_GROUPS):
        groups = range(first, min(first + _CACHED_GROUPS, beams.shape[0]))
        for group in groups:
            tile = beams[group]
            gather_rows(samples, group * LANES, 1, LANES, tile)
            for padding in range(antennas, twiddles.size):
                store(broadcast(0j), tile, padding)
            fft(tile, twiddles)
        for beam in range(twiddles.size):
            sums, energies = broadcast(0j), broadcast(0.0)
            for group in groups:
                sums += load(beams, group, beam)
                energies += power(load(beams, group, beam))
            means[beam] += total(sums)
            powers[beam] += total(energies)
    summed = 0.0
    for beam in range(twiddles.size):
        mean = means[beam] * (1 / instants)
        powers[beam] = powers[beam] / instants - mean.real**2 - mean.imag**2
        summed += powers[beam]
    return powers, summed


@kernel
def _pick_beams(beams: Floats4, powers: Floats1, order: Indices1, out: Floats3) -> None:
    """Turn the chosen beams into lanes of beams, [instant], and set their `powers` to 0.

    Half are simply the strongest. The rest each come from a new sector, so that one loud
    stranger cannot take them all. Clicks become zeros.
    """
    count = min(LANES, powers.size)
    sector_width = powers.size // count
    # Candidates, in the order of their angles. A beam that is out of the running has −1.
    left, chosen = np.empty_like(powers), np.zeros(count, np.int64)
    for beam in range(powers.size):
        left[beam] = max(powers[order[beam]], 0)
    in_new_sectors = left.copy()
    for lane in range(count):
        candidates, best = left if lane < count // 2 else in_new_sectors, 0
        for beam in range(powers.size):
            best = beam if candidates[beam] > candidates[best] else best
        left[best], chosen[lane] = -1, order[best]
        first = best // sector_width * sector_width
        for beam in range(first, first + sector_width):
            in_new_sectors[beam] = -1
    strongest = powers[chosen[0]]
    scale = 1 / math.sqrt(strongest) if strongest > 0 else 0.0
    for lane in range(count):
        powers[chosen[lane]] = 0
    tile, groups = np.zeros((2, LANES, LANES), np.float32), beams.shape[0]
    levels, energies = np.empty((groups, LANES), np.float32), np.empty(groups, np.float32)
    for group in range(groups):
        level = broadcast(0.0)
        for lane in range(count):
            level += power(load(beams, group, chosen[lane]) * scale)
        store(level, levels, group)
        energies[group] = total(level)
    for group in range(groups):
        # A click reaches into the next group at most, and a frame goes on to one side at least.
        around = max(energies[(group - 2) % groups], energies[(group + 2) % groups])
        room = _CLICK_RATIO / LANES * around - load(levels, group)
        gains = smaller(larger(room * 1e30, 0), 1) * scale
        for part in range(2):
            for lane in range(count):
                store(load(beams, group, chosen[lane], part) * gains, tile, part, lane)
            at = (2 * group * LANES + part) * LANES
            transpose(tile, part * LANES * LANES, LANES, LANES, out, at, 2 * LANES)


@kernel
def _drop_tones(spectra: Floats3, in_band: Flags1) -> None:
    powers, log_sum, product, count = np.empty(in_band.size, np.float32), 0.0, 1.0, 0
    for bin_ in range(in_band.size):
        powers[bin_] = total(power(load(spectra, bin_)))
        if in_band[bin_]:
            product, count = product * (powers[bin_] + 1e-20), count + 1
        # Logarithms are dear, so one serves eight bins.
        if bin_ % 8 == 7:
            log_sum, product = log_sum + math.log(product), 1.0
    limit = _TONE_RATIO * math.exp(log_sum / count)
    for bin_ in range(in_band.size):
        if not in_band[bin_]:
            store(broadcast(0j), spectra, bin_)
        elif powers[bin_] > limit:
            store(load(spectra, bin_) * (limit / powers[bin_]), spectra, bin_)


@kernel
def _whiten(spectra: Floats3, used: int, count: int) -> None:
    """Replace the `used` lanes by `count` uncorrelated mixtures, near the principal ones."""
    bins = spectra.shape[0]
    covariance = np.zeros((LANES, 2, LANES), np.float32)
    for lane in range(0, used, 2):
        first = second = broadcast(0j)
        for bin_ in range(bins):
            first += load(spectra, bin_) * _entry(spectra, bin_, lane).conjugate()
            second += load(spectra, bin_) * _entry(spectra, bin_, lane + 1).conjugate()
        store(first * (1 / bins), covariance, lane)
        store(second * (1 / bins), covariance, lane + 1)
    filters, weights = _principal_filters(covariance, count), np.empty_like(covariance)
    for lane in range(LANES):
        for k in range(LANES):
            weights[lane, 0, k], weights[lane, 1, k] = filters[k, 0, lane], -filters[k, 1, lane]
    for bin_ in range(bins):
        store(_times(weights, spectra, bin_, used), spectra, bin_)


@subkernel
def _entry(lanes: Floats, row: int, lane: int) -> complex:
    return complex(lanes[row, 0, lane], lanes[row, 1, lane])


@subkernel
def _times(columns: Floats, vectors: Floats, row: int, used: int) -> Lanes:
    """A matrix of `used` columns times `vectors[row]`, in two sums that need not wait."""
    even = odd = broadcast(0j)
    for lane in range(0, used, 2):
        even += load(columns, lane) * _entry(vectors, row, lane)
        odd += load(columns, lane + 1) * _entry(vectors, row, lane + 1)
    return even + odd


@subkernel
def _principal_filters(rest: Floats, count: int) -> Floats:
    """Columns of W with Wᴴ·C·W = I, from those of C in `rest`, which is used up.

    Power steps and deflation are far quicker here than LAPACK's eigh, and the whitening is exact
    however rough the eigenvectors are.
    """
    loading = 1e-20
    for i in range(LANES):
        loading += _LOADING * rest[i, 0, i]
    for i in range(LANES):
        rest[i, 0, i] += loading
    filters, images = np.zeros_like(rest), np.zeros_like(rest)
    for k in range(count):
        pivot = 0
        for i in range(LANES):
            pivot = i if rest[i, 0, i] > rest[pivot, 0, pivot] else pivot
        shrink = 1 / max(rest[pivot, 0, pivot], 0.01 * loading)
        image = vector = load(rest, pivot)
        for _ in range(2):
            vector = image * shrink
            store(vector, filters, k)
            image = _times(rest, filters, k, LANES)
        energy = total(dot(vector, image))
        # Rounding can leave a direction with no power at all.
        scale = 1 / math.sqrt(energy) if energy > 0.01 * loading else 0.0
        vector, image = vector * scale, image * scale
        store(image, images, k)
        for earlier in range(k):
            vector -= load(filters, earlier) * total(conj(load(images, earlier)) * vector)
        store(vector, filters, k)
        for j in range(LANES):
            store(load(rest, j) - image * _entry(images, k, j).conjugate(), rest, j)
    return filters
