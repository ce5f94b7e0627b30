"""One user's channel, [antenna, carrier], from its spectra and the symbols that it sent.

Whatever else is on the air is not aligned to its blocks. It is nulled in space, band by band,
with no knowledge of who sends it.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Floats, Floats1, Indices, Samples, Samples2, Samples3
from beamlock.phy.spatial.beams import strongest_beams
from beamlock.phy.spatial.combining import Combiner, band_covariances, mvdr
from beamlock.phy.spatial.whitening import whiteners
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, conj, power, smaller
from beamlock.simd.memory import broadcast, load, store, total

# Of the mean power. It keeps a noiseless or dead antenna's weight finite.
_NOISE_FLOOR = 1e-6
# The power in a dimension of the channel is measured with so many neighbours on either side.
_NEIGHBOURS = 2
# That power scatters, so a little more than the noise is taken off it.
_NOISE_MARGIN = 1.2
# A band takes in this much of the mean of all bands, times its beams over its snapshots.
_BORROWED = 0.25
# Covariances count as white unless they lie so many times further from it than chance puts them.
_COLOURED = 1.5
# Of the mean power: few snapshots make some directions look empty.
_LOADING = 1e-3
# Another frame has begun or ended where the residual's power changes by this factor.
_STEP = 2.5
_LEAST_STEADY_BLOCKS = 3
# A block with more than this many times the least residual has been hit by something.
_QUIET = 1.5


@dataclass(frozen=True, eq=False)
class ChannelPrior:
    """What a waveform's channels may look like, and how finely interference can be told apart."""

    basis: Samples
    """[dimension, carrier], orthonormal, with the likeliest responses first."""
    bands: int
    most_beams: int
    """A larger array is reduced to so many: few snapshots cannot fill a larger covariance."""

    @cached_property
    def is_used(self) -> Floats:
        """[carrier]: 1 or 0."""
        return np.asarray(self.basis.any(axis=0), np.float32)

    @cached_property
    def band_carriers(self) -> float:
        return float(self.is_used.sum()) / self.bands

    @cached_property
    def edges(self) -> Indices:
        """Band b has the carriers from edges[b] to edges[b + 1]."""
        used = np.flatnonzero(self.is_used)
        return np.append(used[np.arange(self.bands) * used.size // self.bands], used[-1] + 1)


class Decisions(NamedTuple):
    """A frame's data blocks, and the best guess at what they hold."""

    spectra: Samples
    """[block, antenna, carrier]"""
    sent: Samples
    """[block, carrier], turned as the blocks arrived."""
    variances: Floats
    """Of `sent`, summed over the blocks."""
    trained: Samples
    """The channel as the training showed it."""
    training_blocks: float
    model: ChannelPrior

    def fit(self, trust: Floats | None = None) -> "UserFit":
        """The channel over training and data. `trust` weighs the data's blocks."""
        return UserFit(*fit_channel(*self[:5], _ones(len(self.sent)) if trust is None else trust))

    def channel(self) -> Samples:
        """`fit`'s channel alone."""
        return least_squares(*self[:5], _ones(len(self.sent)))


class UserFit(NamedTuple):
    """A channel, and the power that it leaves unexplained on a carrier."""

    channel: Samples
    noise_powers: Floats
    """[antenna]"""
    block_powers: Floats


class Refit(NamedTuple):
    """A combiner for each run of blocks under the same interference."""

    runs: list[tuple[slice, Combiner]]
    block_powers: Floats


def refit(decisions: Decisions) -> Refit:
    """With the decisions as training, every block shows the channel and the interference."""
    spectra, sent, model = decisions.spectra, decisions.sent, decisions.model
    powers = decisions.fit().block_powers
    trust = np.minimum(_QUIET * powers.min() / powers, 1)
    channel, _, powers = decisions.fit(trust)
    blocks = float(trust.sum()) + decisions.training_blocks
    weighed = unexplained(spectra, sent, channel, np.sqrt(trust))
    channel = smooth_under(channel, weighed, blocks, model)
    rest = unexplained(spectra, sent, channel, _ones(trust.size))
    runs = [(run, null_others(channel, rest[run], model)) for run in _steady_runs(powers)]
    return Refit(runs, powers)


def null_others(channel: Samples, rest: Samples, model: ChannelPrior) -> Combiner:
    """By MVDR. `rest[block, antenna, carrier]` is a sample of what is to be suppressed."""
    beams = None
    if len(channel) > model.most_beams:
        rows = np.hstack([channel * len(rest) ** 0.5, *rest]).T
        beams = strongest_beams(rows[rows.any(axis=1)], model.most_beams)
        channel, rest = beams.T @ channel, beams.T @ rest
    bands, snapshots = band_covariances(rest, model.edges), len(rest) * model.band_carriers
    combiner = mvdr(channel, bands, model.edges, _regularize(bands, snapshots))
    return combiner if beams is None else combiner._replace(weights=beams @ combiner.weights)


def smooth_under(channel: Samples, rest: Samples, blocks: float, model: ChannelPrior) -> Samples:
    """`smooth` a channel that was measured over so many blocks, under the likes of `rest`.

    In whitened beams, an interferer cannot make the channel's weak paths pass for noise.
    """
    if len(channel) > model.most_beams:
        powers = np.vecdot(rest, rest).real.mean(axis=0) / np.float32(model.is_used.sum() * blocks)
        return smooth(channel, powers + np.float32(1e-30), model.basis)
    whitener = whiteners(band_covariances(rest, model.edges[:: model.bands].copy()), 0.0)[0].T
    errors = np.full(len(channel), 1 / blocks, np.float32)
    white = smooth(whitener @ channel, errors, model.basis)
    return np.ascontiguousarray(np.linalg.solve(whitener, white))


@lru_cache(256)
def _ones(count: int) -> Floats:
    return np.ones(count, np.float32)


def _steady_runs(block_powers: Floats) -> list[slice]:
    """Cut the blocks where the power that is left on them steps up or down."""
    levels, edges, mean, step = np.log(block_powers).tolist(), [0], 0.0, float(np.log(_STEP))
    for block, level in enumerate(levels):
        length = block - edges[-1]
        if abs(level - mean) > step and min(length, len(levels) - block) >= _LEAST_STEADY_BLOCKS:
            edges.append(block)
            length = 0
        mean += (level - mean) / (length + 1)
    return [slice(*pair) for pair in itertools.pairwise([*edges, len(levels)])]


@kernel
def _regularize(bands: Samples3, snapshots: float) -> float:
    """Make up for few snapshots in each band's covariance, and return the loading that it needs.

    In white noise, nulling the chance structure of a covariance costs up to a decibel.
    """
    count, beams, _ = bands.shape
    whole, distance, trace = np.zeros((beams, beams), np.complex64), 0.0, 0.0
    for band in range(count):
        for i in range(beams):
            for j in range(beams):
                whole[i, j] += bands[band, i, j] * np.float32(1 / count)
    for i in range(beams):
        trace += whole[i, i].real
        for j in range(beams):
            scale = 1 / (float(whole[i, i].real) * float(whole[j, j].real) + 1e-70) ** 0.5
            for band in range(count):
                real = bands[band, i, j].real * scale - (i == j)
                distance += real * real + (bands[band, i, j].imag * scale) ** 2
    is_white = distance < _COLOURED * count * beams**2 / snapshots
    borrowed = np.float32(min(_BORROWED * beams / snapshots, 1.0))
    for band in range(count):
        for i in range(beams):
            for j in range(beams):
                mixed = bands[band, i, j] + borrowed * whole[i, j]
                bands[band, i, j] = whole[i, j] * (i == j) if is_white else mixed
    return float(_LOADING * trace / beams)


@kernel
def least_squares(
    spectra: Samples3,
    sent: Samples2,
    variances: Floats1,
    prior: Samples2,
    prior_blocks: float,
    trust: Floats1,
) -> Samples:
    """h = (p·prior + Σ trust·y·x*) / (p + Σ trust·E|x|²), with p = `prior_blocks`."""
    count, antennas, width = spectra.shape
    channel = np.empty((antennas, width), np.complex64)
    matched = np.empty((count, 2, LANES), np.float32)
    for at in range(0, width, LANES):
        energy = broadcast(prior_blocks + 1e-20)
        for n in range(count):
            energy += (power(load(sent, n, at)) + load(variances, at) * (1 / count)) * trust[n]
            store(conj(load(sent, n, at)) * trust[n], matched, n)
        for antenna in range(antennas):
            gain = load(prior, antenna, at) * prior_blocks
            for n in range(count):
                gain += load(spectra, n, antenna, at) * load(matched, n)
            store(gain / energy, channel, antenna, at)
    return channel


@kernel
def fit_channel(
    spectra: Samples3,
    sent: Samples2,
    variances: Floats1,
    prior: Samples2,
    prior_blocks: float,
    trust: Floats1,
) -> tuple[Samples, Floats, Floats]:
    """`UserFit`, by `least_squares`."""
    channel = least_squares(spectra, sent, variances, prior, prior_blocks, trust)
    count, antennas, width = spectra.shape
    by_antenna, block_powers = np.zeros((antennas, LANES), np.float32), np.empty(count, np.float32)
    used = level = broadcast(0.0)
    for n in range(count):
        summed = broadcast(0.0)
        for at in range(0, width, LANES):
            symbol = load(sent, n, at)
            is_used = smaller(power(symbol) * 1e20, 1)
            used += is_used
            for antenna in range(antennas):
                arrived = load(channel, antenna, at) * symbol
                left = power(load(spectra, n, antenna, at) - arrived) * is_used
                store(load(by_antenna, antenna) + left, by_antenna, antenna)
                summed, level = summed + left, level + power(arrived)
        block_powers[n] = total(summed)
    scale = 1 / (total(used) * max(1 - 1 / (count + prior_blocks), 0.5) + 1e-20)
    floor = _NOISE_FLOOR * total(level) / spectra.size + 1e-30
    noise_powers = np.empty(antennas, np.float32)
    for antenna in range(antennas):
        noise_powers[antenna] = total(load(by_antenna, antenna)) * scale + floor
    for n in range(count):
        block_powers[n] = block_powers[n] * scale * count / antennas + floor
    return channel, noise_powers, block_powers


@kernel
def unexplained(spectra: Samples3, sent: Samples2, channel: Samples2, gains: Floats1) -> Samples:
    """gains[block]·(y − x·h), and 0 where nothing was sent."""
    rest = np.empty_like(spectra)
    for n in range(len(spectra)):
        for at in range(0, spectra.shape[2], LANES):
            symbol = load(sent, n, at)
            gain = smaller(power(symbol) * 1e20, 1) * gains[n]
            for antenna in range(len(channel)):
                left = load(spectra, n, antenna, at) - symbol * load(channel, antenna, at)
                store(left * gain, rest, n, antenna, at)
    return rest


@kernel
def smooth(channel: Samples2, error_powers: Floats1, basis: Samples2) -> Samples:
    """Take noise out of a channel whose error has those powers on each antenna.

    Each coefficient on the basis gets the Wiener gain 1 − σ²/P, where P is the power measured in
    it and its neighbours on all antennas. So nothing is assumed of how long the channel is.
    """
    (antennas, width), size = channel.shape, len(basis)
    coefficients, powers = np.empty((antennas, size), np.complex64), np.zeros(size, np.float32)
    for antenna in range(antennas):
        for dimension in range(size):
            products = broadcast(0j)
            for at in range(0, width, LANES):
                products += load(channel, antenna, at) * conj(load(basis, dimension, at))
            coefficients[antenna, dimension] = value = total(products)
            powers[dimension] += (value.real**2 + value.imag**2) / error_powers[antenna]
    smoothed = np.zeros_like(channel)
    for dimension in range(size):
        low, high = max(dimension - _NEIGHBOURS, 0), min(dimension + _NEIGHBOURS + 1, size)
        around = 1e-30
        for neighbour in range(low, high):
            around += powers[neighbour]
        gain = np.float32(1 - _NOISE_MARGIN * antennas * (high - low) / around)
        for antenna in range(antennas if gain > 0 else 0):
            value = coefficients[antenna, dimension] * gain
            for at in range(0, width, LANES):
                part = load(basis, dimension, at) * value
                store(load(smoothed, antenna, at) + part, smoothed, antenna, at)
    return smoothed
