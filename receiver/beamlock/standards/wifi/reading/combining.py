"""Channels, [antenna, bin], and the quick way to combine antennas: for noise that is white."""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Floats1, Samples, Samples2, Samples3
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj, power, smaller
from beamlock.simd.memory import broadcast, load, store, total
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE

NOISE_FLOOR = 1e-6
"""Of a spectrum whose power is near 1. It keeps a noiseless or dead antenna's weight finite."""


class Combiner(NamedTuple):
    weights: Samples
    """[antenna, bin], unbiased: Σ weights·channel = 1."""
    precisions: Floats
    """The inverse of the noise variance that they leave in each bin; 0 in an empty one."""


class Fit(NamedTuple):
    channel: Samples
    noise_powers: Floats
    """What the channel leaves unexplained on a carrier of each antenna."""
    symbol_powers: Floats
    """The same for each symbol, over all antennas."""


@kernel
def maximum_ratio(channel: Samples2, noise_powers: Floats1) -> tuple[Samples, Floats]:
    """w = (h* / σ²) / Σ |h|² / σ², and that sum."""
    weights, precisions = np.empty_like(channel), np.empty(FFT_SIZE, np.float32)
    for at in range(0, FFT_SIZE, LANES):
        precision = broadcast(0.0)
        for antenna in range(len(channel)):
            precision += power(load(channel, antenna, at)) / noise_powers[antenna]
        store(precision, precisions, at)
        for antenna in range(len(channel)):
            scale = (precision + 1e-20) * noise_powers[antenna]
            store(conj(load(channel, antenna, at)) / scale, weights, antenna, at)
    return weights, precisions


@kernel
def fit_channel(
    spectra: Samples3, sent: Samples2, trust: Floats1, prior: Samples2, prior_symbols: float
) -> tuple[Samples, Floats, Floats]:
    """`Fit`, with h = (p·prior + Σ trust·y·x*) / (p + Σ trust·|x|²) and p = `prior_symbols`.

    `spectra` is [symbol, antenna, bin], and `sent` [symbol, bin], turned as it arrived.
    """
    count, antennas, _ = spectra.shape
    channel = np.empty((antennas, FFT_SIZE), np.complex64)
    noise_powers, symbol_powers = np.zeros(antennas, np.float32), np.zeros(count, np.float32)
    carriers = 0.0
    for at in range(0, FFT_SIZE, LANES):
        energy, is_used = broadcast(prior_symbols + 1e-20), broadcast(0.0)
        for n in range(count):
            energy += power(load(sent, n, at)) * trust[n]
            is_used = smaller(is_used + power(load(sent, n, at)) * 1e20, 1)
        carriers += total(is_used)
        for antenna in range(antennas):
            gain = load(prior, antenna, at) * prior_symbols
            for n in range(count):
                gain += load(spectra, n, antenna, at) * conj(load(sent, n, at)) * trust[n]
            gain /= energy
            store(gain, channel, antenna, at)
            for n in range(count):
                left = power(load(spectra, n, antenna, at) - gain * load(sent, n, at))
                summed = total(left * is_used)
                noise_powers[antenna] += summed
                symbol_powers[n] += summed
    freedom = max(count - count / (count + prior_symbols), 0.5)
    for antenna in range(antennas):
        noise_powers[antenna] = noise_powers[antenna] / (carriers * freedom + 1e-20) + NOISE_FLOOR
    for n in range(count):
        symbol_powers[n] *= count / (carriers * freedom * antennas + 1e-20)
    return channel, noise_powers, symbol_powers


@kernel
def extent(values: Floats1) -> tuple[float, float, float]:
    """The least, the mean and the largest. NumPy takes several times as long over so few."""
    least, summed, most = values[0], 0.0, values[0]
    for value in values:
        least, summed, most = min(least, value), summed + value, max(most, value)
    return least, summed / values.size, most
