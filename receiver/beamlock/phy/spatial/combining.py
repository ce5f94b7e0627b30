"""Combining the antennas for one user: by maximum ratio in white noise, and else by MVDR.

On a carrier a snapshot is y = x·h + n, with C = E[nᴴ·n]. Then x̂ = y·C⁻¹·hᴴ / p is unbiased, and
p = h·C⁻¹·hᴴ is the inverse of its noise variance. C is taken as constant over a band of carriers.
Spectra are [block, antenna, carrier], with whole vectors of carriers.
"""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Floats1, Indices1, Samples, Samples2, Samples3
from beamlock.phy.spatial.whitening import whiteners
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES, Lanes, conj, imag, join, power, real
from beamlock.simd.memory import broadcast, load, store, total


class Combiner(NamedTuple):
    """Unbiased weights: x̂ = Σ over antennas of weights·y."""

    weights: Samples
    """[antenna, carrier]"""
    precisions: Floats
    """The inverse of the noise variance that they leave on each carrier; 0 on an empty one."""


def mvdr(channel: Samples, covariance: Samples, edges: Indices1, loading: float) -> Combiner:
    """For `channel[antenna, carrier]`, against `covariance[band, antenna, antenna]`.

    `loading` is a noise power added on each antenna: few snapshots make directions look empty.
    """
    filters, ones = whiteners(covariance, loading), np.ones(len(channel), np.float32)
    weights, precisions = maximum_ratio(times_bands(channel, filters, edges), ones)
    return Combiner(times_bands(weights, filters.swapaxes(1, 2).copy(), edges), precisions)


@kernel
def maximum_ratio(channel: Samples2, noise_powers: Floats1) -> tuple[Samples, Floats]:
    """w = (h* / σ²) / Σ |h|² / σ², and that sum."""
    weights, precisions = np.empty_like(channel), np.empty(channel.shape[1], np.float32)
    for at in range(0, precisions.size, LANES):
        precision = broadcast(0.0)
        for antenna in range(len(channel)):
            precision += power(load(channel, antenna, at)) / noise_powers[antenna]
        store(precision, precisions, at)
        for antenna in range(len(channel)):
            scale = (precision + 1e-20) * noise_powers[antenna]
            store(conj(load(channel, antenna, at)) / scale, weights, antenna, at)
    return weights, precisions


@kernel
def band_covariances(spectra: Samples3, edges: Indices1) -> Samples:
    """The mean of yᴴ·y on the carriers from edges[b] to edges[b + 1]: [band, antenna, antenna]."""
    blocks, antennas, carriers = spectra.shape
    out, values = np.empty((edges.size - 1, antennas, antennas), np.complex64), spectra.ravel()
    widest = 0
    for band in range(len(out)):
        widest = max(widest, edges[band + 1] - edges[band])
    # A band's snapshots lie side by side: [antenna, (real, imaginary), snapshot].
    rows = np.empty((antennas, 2, blocks * widest + LANES), np.float32)
    for band in range(len(out)):
        width = edges[band + 1] - edges[band]
        for i in range(antennas):
            for block in range(blocks):
                first, at = (block * antennas + i) * carriers + edges[band], block * width
                if first + width + LANES <= values.size:
                    for k in range(0, width, LANES):
                        _put(load(values, first + k), rows, i, at + k)
                    continue
                for k in range(width):
                    rows[i, 0, at + k], rows[i, 1, at + k] = (
                        values[first + k].real,
                        values[first + k].imag,
                    )
            _put(broadcast(0j), rows, i, blocks * width)
            # Two products at a time share a load.
            for j in range(0, i + 1, 2):
                k, one, other = min(j + 1, i), broadcast(0j), broadcast(0j)
                for at in range(0, blocks * width, LANES):
                    own = conj(_get(rows, i, at))
                    one, other = one + own * _get(rows, j, at), other + own * _get(rows, k, at)
                out[band, i, j] = total(one) * np.float32(1 / (blocks * width))
                out[band, i, k] = total(other) * np.float32(1 / (blocks * width))
                out[band, j, i], out[band, k, i] = (
                    np.conj(out[band, i, j]),
                    np.conj(out[band, i, k]),
                )
    return out


@subkernel
def _put(value: Lanes, rows: Floats, row: int, at: int) -> None:
    store(real(value), rows, row, 0, at)
    store(imag(value), rows, row, 1, at)


@subkernel
def _get(rows: Floats, row: int, at: int) -> Lanes:
    return join(load(rows, row, 0, at), load(rows, row, 1, at))


@kernel
def times_bands(rows: Samples2, matrices: Samples3, edges: Indices1) -> Samples:
    """Each carrier's row of `rows[antenna, carrier]` times its band's matrix; 0 outside them."""
    out, inside = np.zeros_like(rows), np.empty(LANES, np.float32)
    part = np.empty((len(rows), 2, LANES), np.float32)
    for band in range(len(matrices)):
        for at in range(edges[band] - edges[band] % LANES, edges[band + 1], LANES):
            for lane in range(LANES):
                inside[lane] = edges[band] <= at + lane < edges[band + 1]
            for i in range(len(rows)):
                store(load(rows, i, at) * load(inside, 0), part, i)
            for j in range(len(rows)):
                summed = load(out, j, at)
                for i in range(len(rows)):
                    if matrices[band, i, j] != 0:  # Whiteners are triangular.
                        summed += load(part, i) * matrices[band, i, j]
                store(summed, out, j, at)
    return out


@kernel
def combine(spectra: Samples3, weights: Samples2) -> Samples:
    """x̂[block, carrier]."""
    blocks, antennas, carriers = spectra.shape
    symbols = np.empty((blocks, carriers), np.complex64)
    for block in range(blocks):
        for at in range(0, carriers, LANES):
            summed = broadcast(0j)
            for antenna in range(antennas):
                summed += load(spectra, block, antenna, at) * load(weights, antenna, at)
            store(summed, symbols, block, at)
    return symbols
