"""A frame's blocks in beamspace, laid out for the kernels of `coupling`."""

import math
from dataclasses import dataclass

import numpy as np

from beamlock.array.basis import Basis
from beamlock.arrays import Floats, Indices, Samples
from beamlock.config import Config
from beamlock.simd.fft import bit_reversed, fft, twiddles
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES, power
from beamlock.simd.maths import gather_rows
from beamlock.simd.memory import complex_lanes, load, spread, store, total, vectors_for

_NO_MIXING = np.zeros((0, 0), np.complex64)


@dataclass(slots=True)
class View:
    """One way to look at a frame: beams = `scale` · samples @ basis − `dc`."""

    samples: Samples
    """[instant, antenna], prefixes included."""
    basis: Basis
    scale: float
    dc: Samples


class FrameBeams:
    def __init__(self, config: Config) -> None:
        self._waveform, antennas = config.waveform, config.array.antennas
        self._blocks = 1 + config.waveform.data_blocks
        self.groups = vectors_for(self._blocks)
        self._has_fft = antennas & (antennas - 1) == 0
        self._tile = complex_lanes(antennas)
        # The spare instant keeps the beams from sharing cache sets.
        self._rows = config.waveform.fft_size + 1
        self._buffer = complex_lanes(self.groups * antennas * self._rows)

    def __call__(self, view: View, beams: Indices, gains: Floats) -> Floats:
        """Lanes of blocks, [group, chosen beam, instant], times `gains`; good until the next call.

        The training block is lane 0 of group 0.
        """
        antennas, scale = view.samples.shape[1], view.scale
        if view.basis.is_fft and self._has_fft:
            mixing, rows = _NO_MIXING, bit_reversed(antennas)[beams]
            scale /= math.sqrt(antennas)
        else:
            mixing, rows = np.ascontiguousarray(view.basis.forward.T[beams]), beams
        out = self._buffer[: self.groups * beams.size * self._rows]
        out = out.reshape(self.groups, beams.size, self._rows, 2, LANES)
        _form(
            view.samples,
            self._waveform.cyclic_prefix,
            self._blocks,
            twiddles(antennas),
            rows,
            mixing,
            gains * np.float32(scale),
            gains * view.dc[beams],
            self._tile,
            out,
        )
        return out

    def moments(self, lanes: Floats) -> tuple[Samples, Floats]:
        """Each beam's mean and variance over the frame."""
        in_use = (np.arange(self.groups * LANES) < self._blocks).astype(np.float32)
        return _moments(lanes, in_use / np.float32(self._blocks * self._waveform.fft_size))


@kernel
def _form(
    samples: Samples,
    prefix: int,
    blocks: int,
    turns: Samples,
    rows: Indices,
    mixing: Samples,
    gains: Floats,
    offsets: Samples,
    tile: Floats,
    out: Floats,
) -> None:
    size = out.shape[2] - 1
    for group in range(out.shape[0]):
        first = group * LANES * (size + prefix) + prefix
        for instant in range(size):
            gather_rows(
                samples, first + instant, size + prefix, min(LANES, blocks - group * LANES), tile
            )
            if not mixing.size:
                fft(tile, turns)
            for b in range(rows.size):
                beam = spread(0j) if mixing.size else load(tile, rows[b])
                for antenna in range(mixing.shape[1]):
                    beam += load(tile, antenna) * mixing[b, antenna]
                store(beam * gains[b] - offsets[b], out, group, b, instant)


@kernel
def _moments(lanes: Floats, weights: Floats) -> tuple[Samples, Floats]:
    groups, beams, rows = lanes.shape[:3]
    means, variances = np.empty(beams, np.complex64), np.empty(beams, np.float32)
    for b in range(beams):
        first, second = spread(0j), spread(0.0)
        for group in range(groups):
            weight = load(weights, group * LANES)
            for instant in range(rows - 1):
                first += load(lanes, group, b, instant) * weight
                second += power(load(lanes, group, b, instant)) * weight
        means[b] = total(first)
        variances[b] = total(second) - abs(means[b]) ** 2
    return means, variances
