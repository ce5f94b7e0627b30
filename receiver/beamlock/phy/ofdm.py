"""From a frame's samples to one user's spectra, and from its symbols back to samples."""

import math
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Indices, Indices1, Samples, Samples1, Samples2
from beamlock.phy.grid import ResourceGrid
from beamlock.simd.fft import fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import broadcast, load, store, transpose

Number = TypeVar("Number", np.float32, np.complex64)


def to_spectra(
    grid: ResourceGrid,
    samples: Samples,
    first: int,
    cfo: float,
    gain: float,
    *,
    early_samples: int = 0,
    turn_cfo: float = 0.0,
) -> Samples:
    """[block, antenna, carrier] of `samples[instant, antenna]`, which begin `first` into the frame.

    Zeros fill the carriers up to whole vectors. `cfo` is undone within each block, about its
    centre, and `turn_cfo` from block to block. Each window reaches `early_samples` into its
    prefix, which leaves no phase slope.
    """
    return _transform(samples, first, grid.starts, early_samples, cfo, turn_cfo, gain, *_plan(grid))


def to_samples(grid: ResourceGrid, sent: Samples, cfo: float) -> Samples:
    """The frame that holds `sent[block, carrier]`, whose blocks are turned as they arrived.

    Each prefix reaches back to the block before it in time. `cfo` is put on within each block.
    """
    return _join_blocks(grid.to_time(sent), grid.starts, np.argsort(grid.starts), cfo)


@lru_cache(256)
def _plan(grid: ResourceGrid) -> tuple[Samples, Indices]:
    return twiddle_factors(grid.fft_size), slot_of(grid.fft_size)[grid.bins]


@kernel
def _transform(
    samples: Samples2,
    first: int,
    starts: Indices1,
    early: int,
    cfo: float,
    turn_cfo: float,
    gain: float,
    twiddles: Samples1,
    slots: Indices1,
) -> Samples:
    """A lane takes one antenna of one block, so that few antennas waste none."""
    size, antennas, values = twiddles.size, samples.shape[1], samples.ravel()
    for start in starts:
        if not 0 <= start - early - first <= len(samples) - size:
            raise IndexError("a block lies outside the samples")
    spectra = np.empty((starts.size, antennas, slots.size + -slots.size % LANES), np.complex64)
    columns = spectra.reshape(-1, spectra.shape[2])
    ramp, phases = np.empty(size, np.complex64), np.zeros(LANES, np.complex64)
    fill_rotation(ramp, -cfo)
    rows = np.empty((size, 2, LANES), np.float32)
    gathered = np.zeros((size if antennas % LANES else 0, 2 * LANES), np.complex64)
    tile, turned = np.empty((LANES, 2, LANES), np.float32), np.empty((LANES, 2, LANES), np.float32)
    for column in range(0, len(columns), LANES):
        lane, at, count, lanes = 0, 0, 0, min(LANES, len(columns) - column)
        while lane < lanes:
            block, antenna = divmod(column + lane, antennas)
            count = min(antennas - antenna, lanes - lane)
            angle = math.tau * (cfo * early - turn_cfo * starts[block]) / size
            for k in range(count):
                phases[lane + k] = complex(gain * math.cos(angle), gain * math.sin(angle))
            at = (starts[block] - early - first) * antennas + antenna
            if 1 < count < LANES and at + size * antennas + LANES <= values.size:
                # What a whole vector takes in excess, the next block overwrites.
                for n in range(size):
                    store(load(values, at + n * antennas), gathered, n, lane)
            elif count < LANES:
                for k in range(count):
                    for n in range(size):
                        gathered[n, np.uint64(lane + k)] = values[np.uint64(at + n * antennas + k)]
            lane += count
        row, phase = -early % size, load(phases, 0)
        for n in range(size):
            value = load(values, at + n * antennas) if count == LANES else load(gathered, n, 0)
            store(value * phase * ramp[n], rows, row)
            row = row + 1 if row + 1 < size else 0
        fft(rows, twiddles)
        for at in range(0, slots.size, LANES):
            for k in range(LANES):
                store(load(rows, slots[at + k]) if at + k < slots.size else broadcast(0j), tile, k)
            for part in range(0, 2 * LANES, LANES):
                transpose(tile, part, 2 * LANES, LANES, turned, part, 2 * LANES)
            for lane in range(lanes):
                store(load(turned, lane), columns, column + lane, at)
    return spectra


@kernel
def _join_blocks(blocks: Samples2, starts: Indices1, order: Indices1, cfo: float) -> Samples:
    size, at = blocks.shape[1], 0
    signal = np.empty(starts[order[-1]] + size, np.complex64)
    step_rad = math.tau * cfo / size
    step = complex(math.cos(step_rad), math.sin(step_rad))
    for block in order:
        angle = step_rad * (at - starts[block] - (size - 1) / 2)
        turn = complex(math.cos(angle), math.sin(angle))
        n = (at - starts[block]) % size
        while at < starts[block] + size:
            signal[at] = blocks[block, n] * turn
            at, n, turn = at + 1, n + 1 if n + 1 < size else 0, turn * step
    return signal


def whole_vectors(values: NDArray[Number]) -> NDArray[Number]:
    """Contiguous, and with the last axis filled up with zeros as kernels take it."""
    width = values.shape[-1]
    if not width % LANES:
        return np.ascontiguousarray(values)
    wide = np.zeros((*values.shape[:-1], width + -width % LANES), values.dtype)
    wide[..., :width] = values
    return wide
