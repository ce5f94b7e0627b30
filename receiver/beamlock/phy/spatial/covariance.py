"""Spatial covariances and their inverses. A snapshot is a row y, so a covariance is E[yᴴ·y].

The kernels take whole vectors of beams, which `padded` makes of any number.
"""

from functools import cache

import numpy as np

from beamlock.dtypes import Indices, Indices1, Samples, Samples3
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import broadcast, load, store, vectors_for

# Single precision cannot resolve directions weaker than this share of the total power.
_LEAST_LOADING = 1e-6


def padded(values: Samples) -> Samples:
    """[..., beam] as the kernels take it, with silent beams added."""
    beams = values.shape[-1]
    if beams % LANES == 0:
        return np.require(values, np.complex64, ["C", "W"])
    wide = np.zeros((*values.shape[:-1], vectors_for(beams) * LANES), np.complex64)
    wide[..., :beams] = values
    return wide


@cache
def band_edges(carriers: int, bands: int) -> Indices:
    """Band b has the carriers from edges[b] to edges[b + 1]."""
    bands = max(1, min(bands, carriers))
    return np.arange(bands + 1) * carriers // bands


@kernel
def covariances(spectra: Samples3, edges: Indices1) -> Samples:
    """The mean of yᴴ·y over each band of `spectra[block, carrier, beam]`: [band, beam, beam]."""
    blocks, _, beams = spectra.shape
    out = np.empty((edges.size - 1, beams, beams), np.complex64)
    for band in range(edges.size - 1):
        scale = 1 / (blocks * (edges[band + 1] - edges[band]))
        for at in range(0, beams, LANES):
            for row in range(0, beams, 4):
                i, j, k, m = (
                    np.uint64(row),
                    np.uint64(row + 1),
                    np.uint64(row + 2),
                    np.uint64(row + 3),
                )
                a = b = c = d = broadcast(0j)
                for block in range(blocks):
                    for carrier in range(edges[band], edges[band + 1]):
                        s = np.uint64(carrier)
                        y = load(spectra, block, s, at)
                        a += y * spectra[block, s, i].conjugate()
                        b += y * spectra[block, s, j].conjugate()
                        c += y * spectra[block, s, k].conjugate()
                        d += y * spectra[block, s, m].conjugate()
                store(a * scale, out, band, i, at)
                store(b * scale, out, band, j, at)
                store(c * scale, out, band, k, at)
                store(d * scale, out, band, m, at)
    return out


@kernel
def invert(matrices: Samples3, loading: float) -> None:
    """Replace each covariance C of `matrices[band, beam, beam]` by (C + loading·I)⁻¹.

    Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix.
    """
    bands, beams, _ = matrices.shape
    for band in range(bands):
        added = loading + 1e-30
        for i in range(beams):
            added += _LEAST_LOADING * matrices[band, i, i].real
        for i in range(beams):
            matrices[band, i, i] += added
        for pivot in range(beams):
            scale = 1 / max(matrices[band, pivot, pivot].real, 0.1 * added)
            matrices[band, pivot, pivot] = 1
            for at in range(0, beams, LANES):
                store(load(matrices, band, pivot, at) * scale, matrices, band, pivot, at)
            for row in range(beams):
                if row != pivot:
                    factor, matrices[band, row, pivot] = matrices[band, row, pivot], 0
                    for at in range(0, beams, LANES):
                        taken = load(matrices, band, pivot, at) * factor
                        store(load(matrices, band, row, at) - taken, matrices, band, row, at)
