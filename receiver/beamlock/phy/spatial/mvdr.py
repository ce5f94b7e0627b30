"""The combiner that passes one signal whole, and as little as it can of everything else.

On a carrier a snapshot is y = x·h + n, with C = E[nᴴ·n]. Then x̂ = y·C⁻¹·hᴴ / p is unbiased, and
p = h·C⁻¹·hᴴ is the inverse of its noise variance. C is taken as constant over a band of carriers.
"""

from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Indices1, Samples, Samples2, Samples3
from beamlock.phy.spatial.covariance import band_edges, covariances, invert, padded
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj, dot
from beamlock.simd.memory import broadcast, load, store, total


class Combiner(NamedTuple):
    weights: Samples
    """[carrier, beam]: x̂ = Σ over beams of weights·y."""
    precision: Floats
    """[carrier]"""


def mvdr(channel: Samples, residual: Samples, bands: int, loading: float = 0.0) -> Combiner:
    """For `channel[carrier, beam]`, against what `residual[block, carrier, beam]` holds.

    `loading` is a noise power added on every beam: few snapshots make some directions look empty.
    """
    edges = band_edges(len(channel), bands)
    weights, precision = mvdr_for(padded(channel), covariances(padded(residual), edges), loading)
    return Combiner(weights[:, : channel.shape[1]], precision)


def mvdr_for(channel: Samples, covariance: Samples, loading: float) -> Combiner:
    """The same from `covariance[band, beam, beam]`, which is used up. Both are padded."""
    invert(covariance, float(loading))
    return Combiner(*_weights(channel, covariance, band_edges(len(channel), len(covariance))))


def output_power(weights: Samples, covariance: Samples, loading: float) -> Floats:
    """What `weights[carrier, beam]` pass of `covariance` + `loading`·I, which is used up."""
    covariance.reshape(len(covariance), -1)[:, :: weights.shape[1] + 1] += loading
    return _weights(weights.conj(), covariance, band_edges(len(weights), len(covariance)))[1]


@kernel
def _weights(channel: Samples2, inverses: Samples3, edges: Indices1) -> tuple[Samples, Floats]:
    carriers, beams = channel.shape
    weights, precision = np.empty((carriers, beams), np.complex64), np.empty(carriers, np.float32)
    for band in range(edges.size - 1):
        for carrier in range(edges[band], edges[band + 1]):
            gain = broadcast(1e-30)
            for at in range(0, beams, LANES):
                white = broadcast(0j)
                for beam in range(beams):
                    white += load(inverses, band, beam, at) * channel[np.uint64(carrier), beam]
                store(conj(white), weights, carrier, at)
                gain += dot(white, load(channel, carrier, at))
            precision[carrier] = abs(total(gain))
            for at in range(0, beams, LANES):
                store(load(weights, carrier, at) / precision[carrier], weights, carrier, at)
    return weights, precision


@kernel
def combine(spectra: Samples3, weights: Samples2) -> Samples:
    """x̂[block, carrier] of `spectra[block, carrier, beam]`. Both arguments are padded."""
    blocks, carriers, beams = spectra.shape
    symbols = np.empty((blocks, carriers), np.complex64)
    for block in range(blocks):
        for carrier in range(carriers):
            sums = broadcast(0j)
            for at in range(0, beams, LANES):
                sums += load(spectra, block, carrier, at) * load(weights, carrier, at)
            symbols[block, carrier] = total(sums)
    return symbols
