"""Blocks as one user sees them: cut at its timing, rid of its CFO, and on its carriers."""

import numpy as np

from beamlock.dtypes import (
    Floats3,
    Indices1,
    Samples,
    Samples1,
    Samples2,
    Samples3,
)
from beamlock.simd.fft import fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import broadcast, complex_lanes, load, store
from beamlock.standards.native.layout import Layout

# A second vector of beams pays only where a block has this many carriers for each beam.
_CARRIERS_PER_BEAM = 4


def beam_count(layout: Layout) -> int:
    """A larger array is reduced to so many beams: few snapshots cannot fill more."""
    return LANES * (2 if layout.carriers.size >= 2 * LANES * _CARRIERS_PER_BEAM else 1)


class BlockSpectra:
    """Scaled so that a user's carrier holds x·h, where the mean |h|² is its power in the beam."""

    def __init__(self, layout: Layout) -> None:
        size = layout.waveform.fft_size
        self._waveform = layout.waveform
        self._twiddles, self._slots = twiddle_factors(size), slot_of(size)[layout.bins]
        self._scale = np.float32(layout.carriers.size**0.5 / size)
        self._work = complex_lanes(size)

    def __call__(self, beams: Samples, start: int, cfo: float) -> Samples:
        """[block, carrier, beam] of the frame at `beams[start]`.

        `cfo` is undone within each block. Its turn from block to block stays.
        """
        waveform, slots = self._waveform, self._slots
        taper = np.empty(waveform.fft_size, np.complex64)
        fill_rotation(taper, -cfo)
        taper *= self._scale
        out = np.empty((1 + waveform.data_blocks, slots.size, beams.shape[1]), np.complex64)
        blocks = beams[start + waveform.cyclic_prefix :]
        _transform(blocks, waveform.block_samples, taper, self._twiddles, slots, self._work, out)
        return out


@kernel
def _transform(
    beams: Samples2,
    step: int,
    taper: Samples1,
    twiddles: Samples1,
    slots: Indices1,
    work: Floats3,
    out: Samples3,
) -> None:
    """out[i, s] = Σₙ beams[i·step + n]·taper[n]·exp(−j·2π·s·n/N); `slots` say where s lands."""
    for block in range(out.shape[0]):
        for at in range(0, out.shape[2], LANES):
            for instant in range(taper.size):
                store(load(beams, block * step + instant, at) * taper[instant], work, instant)
            fft(work, twiddles)
            for carrier in range(slots.size):
                store(load(work, slots[carrier]), out, block, carrier, at)


@kernel
def correlate(spectra: Samples3, symbols: Samples2) -> Samples:
    """Σ over blocks of conj(x)·y, from y[block, carrier, beam] and x[block, carrier]."""
    blocks, carriers, beams = spectra.shape
    out = np.empty((carriers, beams), np.complex64)
    for carrier in range(carriers):
        for at in range(0, beams, LANES):
            sums = broadcast(0j)
            for block in range(blocks):
                sums += load(spectra, block, carrier, at) * symbols[block, carrier].conjugate()
            store(sums, out, carrier, at)
    return out
