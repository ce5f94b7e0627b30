"""From channels and symbols, as NumPy has them, to the operands of `coupling` and back."""

import numpy as np

from beamlock.arrays import Doubles, Floats, Indices, Samples
from beamlock.demod.coupling import Links
from beamlock.simd.fft import bit_reversed, twiddles
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import complex_lanes, vectors_for
from beamlock.waveform.layout import Layout


class LinkBuilder:
    def __init__(self, layout: Layout, basis: Samples) -> None:
        self._size = size = layout.waveform.fft_size
        self._blocks = 1 + layout.waveform.data_blocks
        self.bins = layout.bins
        self.slots = bit_reversed(size)[layout.bins]
        """Where each active carrier lies in a bit-reversed spectrum."""
        self.basis = basis
        self._to_bins = np.zeros((basis.shape[1], size), np.complex64)
        self._to_bins[:, layout.bins] = basis.T
        self.work = complex_lanes(2, size)

    def links(
        self, taps: Samples, gains: Floats, linked: np.ndarray, cfos: Doubles
    ) -> tuple[Links, Samples]:
        """The pairs marked in `linked[user, beam]`, and their responses in natural order."""
        beams, users = np.nonzero(linked.T)
        responses = (taps[users, :, beams] * gains[beams, None]) @ self._to_bins
        links = Links(
            firsts=np.searchsorted(beams, np.arange(linked.shape[1] + 1)),
            users=np.ascontiguousarray(users),
            responses=responses.take(bit_reversed(self._size), axis=1),
            rotations=_rotations(cfos, self._size),
            turns=twiddles(self._size),
        )
        return links, responses

    def spectra(self, symbols: Samples) -> Floats:
        """[user, block, active carrier] as lanes of blocks, [group, user, bin]."""
        lanes = complex_lanes(vectors_for(self._blocks), len(symbols), self._size)
        _to_lanes(symbols, self.slots, lanes)
        return lanes

    def data_symbols(self, lanes: Floats, gains: Floats) -> Samples:
        """The reverse, without the training block, times `gains[user, active carrier]`."""
        symbols = np.empty((len(gains), self._blocks - 1, self.slots.size), np.complex64)
        _from_lanes(lanes, self.slots, gains, symbols)
        return symbols


@kernel
def _rotations(cfos: Doubles, size: int) -> Samples:
    rotations = np.empty((cfos.size, size), np.complex64)
    for user in range(cfos.size):
        fill_rotation(rotations[user], cfos[user])
        for instant in range(size):
            rotations[user, instant] *= size**-0.5
    return rotations


@kernel
def _to_lanes(symbols: Samples, slots: Indices, lanes: Floats) -> None:
    for user in range(symbols.shape[0]):
        for block in range(symbols.shape[1]):
            spectrum, lane = lanes[block // LANES, user], np.uint64(block % LANES)
            for carrier in range(slots.size):
                value, slot = symbols[user, block, carrier], np.uint64(slots[carrier])
                spectrum[slot, 0, lane], spectrum[slot, 1, lane] = value.real, value.imag


@kernel
def _from_lanes(lanes: Floats, slots: Indices, gains: Floats, symbols: Samples) -> None:
    for user in range(symbols.shape[0]):
        for row in range(symbols.shape[1]):
            spectrum, lane = lanes[(row + 1) // LANES, user], np.uint64((row + 1) % LANES)
            for carrier in range(slots.size):
                slot, gain = np.uint64(slots[carrier]), gains[user, carrier]
                value = complex(spectrum[slot, 0, lane] * gain, spectrum[slot, 1, lane] * gain)
                symbols[user, row, carrier] = value
