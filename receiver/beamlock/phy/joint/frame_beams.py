"""A frame's blocks in beamspace, laid out for the kernels of `lmmse`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beamlock.antennas.basis import Basis
from beamlock.dtypes import (
    Floats,
    Floats1,
    Floats4,
    Floats5,
    Indices,
    Indices1,
    Samples,
    Samples1,
    Samples2,
)
from beamlock.phy.grid import ResourceGrid
from beamlock.simd.columns import product
from beamlock.simd.fft import fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import gather_rows, mix_rows
from beamlock.simd.memory import broadcast, complex_lanes, load, store, vectors_for

_NO_MIXING = np.zeros((0, 0), np.complex64)
# Up to here, moving blocks into their lanes one by one costs less than the idle lanes would.
_FEW_BLOCKS = 6


@dataclass(slots=True)
class BeamspaceFrame:
    """One way to look at a frame: beams = `scale` · samples @ basis − `dc`."""

    samples: Samples
    """[instant, antenna], prefixes included."""
    basis: Basis
    scale: float
    dc: Samples


class BeamWeights(NamedTuple):
    """Beam b is `gains[b]` times row `rows[b]` of mixing @ antennas, less `offsets[b]`."""

    samples: Samples
    mixing: Samples
    """Empty for the FFT, whose rows are in digit-reversed order."""
    rows: Indices
    gains: Floats
    offsets: Samples
    has_fft: bool = True
    """If not, and with no `mixing`, the samples are taken as they are."""


class FrameBeams:
    """Forms the beams that the detector has chosen, a group of 16 blocks at a time."""

    def __init__(self, grid: ResourceGrid, antennas: int) -> None:
        self._grid, self._blocks = grid, grid.starts.size
        self.groups = vectors_for(self._blocks)
        self._has_fft = antennas & (antennas - 1) == 0
        self._twiddles, self._order = twiddle_factors(antennas), slot_of(antennas)
        self.most_mixtures = 2 * antennas
        self._tiles = complex_lanes(2, self.most_mixtures)
        # The spare instant keeps the beams from sharing cache sets.
        self._rows = grid.fft_size + 1
        self._buffer = complex_lanes(max(self.groups * antennas, self.most_mixtures) * self._rows)

    def beams(self, frame: BeamspaceFrame | Samples, beams: Indices, gains: Floats) -> BeamWeights:
        """How to form `beams`, each times its gain. An array is [block, instant, beam] already."""
        if isinstance(frame, np.ndarray):
            samples, no_dc = frame.reshape(-1, frame.shape[2]), np.zeros(beams.size, np.complex64)
            return BeamWeights(samples, _NO_MIXING, beams, gains, no_dc, has_fft=False)
        if frame.basis.is_fft and self._has_fft:
            rows, scales, offsets = _by_fft(beams, gains, frame.scale, frame.dc, self._order)
            return BeamWeights(self._in_order(frame), _NO_MIXING, rows, scales, offsets)
        mixing = np.ascontiguousarray(frame.basis.forward.T[beams])
        scales, offsets = gains * np.float32(frame.scale), gains * frame.dc[beams]
        return BeamWeights(self._in_order(frame), mixing, np.arange(beams.size), scales, offsets)

    def mixtures(self, frame: BeamspaceFrame, beams: Indices, weights: Samples) -> BeamWeights:
        """The same for sums of `beams`, by `weights[mixture, chosen beam]`."""
        return BeamWeights(
            self._in_order(frame),
            *_mixed(beams, weights, frame.scale, frame.dc, frame.basis.forward),
        )

    def _in_order(self, frame: BeamspaceFrame) -> Samples:
        """The kernel takes blocks at even steps, so others are copied, without their prefixes."""
        samples, grid = frame.samples, self._grid
        return samples if grid.is_regular else grid.cut(samples).reshape(-1, samples.shape[1])

    def __call__(self, weights: BeamWeights, first_group: int, groups: int) -> Floats:
        """Lanes of blocks, [group, beam, instant]; good until the next call.

        The training block is lane 0 of group 0.
        """
        out = self._buffer[: groups * weights.rows.size * self._rows]
        out = out.reshape(groups, weights.rows.size, self._rows, 2, LANES)
        prefix = len(weights.samples) // self._blocks - self._grid.fft_size
        twiddles = self._twiddles if weights.has_fft else twiddle_factors(1)
        _form(*weights[:5], prefix, self._blocks, first_group, twiddles, self._tiles, out)
        return out


@kernel
def _by_fft(
    beams: Indices1, gains: Floats1, scale: float, dc: Samples1, order: Indices1
) -> tuple[Indices, Floats, Samples]:
    """`BeamWeights`' rows, gains and offsets for the unscaled FFT across the antennas."""
    rows, scales = np.empty_like(beams), np.empty_like(gains)
    offsets = np.empty(beams.size, np.complex64)
    for b, beam in enumerate(beams):
        rows[b], offsets[b] = order[beam], gains[b] * dc[beam]
        scales[b] = gains[b] * scale / math.sqrt(order.size)
    return rows, scales, offsets


@kernel
def _mixed(
    beams: Indices1, weights: Samples2, scale: float, dc: Samples1, forward: Samples2
) -> tuple[Samples, Indices, Floats, Samples]:
    """`BeamWeights`' last four, for mixing = `weights` @ `forward[antenna, beams]`ᵀ."""
    chosen = np.empty((beams.size, forward.shape[0]), np.complex64)
    offsets = np.zeros(weights.shape[0], np.complex64)
    for b, beam in enumerate(beams):
        for antenna in range(forward.shape[0]):
            chosen[b, antenna] = forward[antenna, beam]
        for mixture in range(offsets.size):
            offsets[mixture] += weights[mixture, b] * dc[beam]
    scales = np.full(offsets.size, scale, np.float32)
    return product(weights, chosen), np.arange(offsets.size), scales, offsets


@kernel
def _form(
    samples: Samples2,
    mixing: Samples2,
    rows: Indices1,
    gains: Floats1,
    offsets: Samples1,
    prefix: int,
    blocks: int,
    first_group: int,
    twiddles: Samples1,
    tiles: Floats4,
    out: Floats5,
) -> None:
    """out[group, beam, instant], in lane i, is that beam of block 16·(`first_group` + group) + i.

    The first five are `BeamWeights`. `tiles[2, antenna or mixture]` is scratch.
    """
    size, tile = out.shape[2] - 1, tiles[0]
    beams = tiles[1] if mixing.size else tile
    for group in range(out.shape[0]):
        first_block = (first_group + group) * LANES
        first, count = first_block * (size + prefix) + prefix, min(LANES, blocks - first_block)
        if count > _FEW_BLOCKS:
            for instant in range(size):
                gather_rows(samples, first + instant, size + prefix, count, tile)
                _transform(tile, twiddles, mixing, beams)
                for b in range(rows.size):
                    store(load(beams, rows[b]) * gains[b] - offsets[b], out, group, b, instant)
            continue
        # So few blocks would leave most lanes idle. They go through as lanes of instants.
        for block in range(count - 1, -1, -1):
            for instant in range(0, size, LANES):
                gather_rows(samples, first + block * (size + prefix) + instant, 1, LANES, tile)
                _transform(tile, twiddles, mixing, beams)
                for b in range(rows.size):
                    store(load(beams, rows[b]) * gains[b] - offsets[b], beams, rows[b])
                    _scatter(beams[rows[b]], out[group, b, instant:], block, block == count - 1)


@subkernel
def _transform(tile: Floats, twiddles: Samples, mixing: Samples, mixed: Floats) -> None:
    if mixing.size:
        mix_rows(mixing, tile, mixed)
    else:
        fft(tile, twiddles)


@subkernel
def _scatter(values: Floats, out: Floats, lane: int, fills: bool) -> None:
    """Put the lanes of `values` into one lane of as many rows, or with `fills` into all."""
    for row in range(LANES):
        if fills:
            store(broadcast(complex(values[0, row], values[1, row])), out, row)
        else:
            at = np.uint64(lane)
            out[row, 0, at], out[row, 1, at] = values[0, row], values[1, row]
