"""From channels and symbols, as NumPy has them, to the operands of `lmmse` and back."""

import numpy as np

from beamlock.dtypes import (
    Doubles1,
    Flags2,
    Floats,
    Floats1,
    Floats2,
    Floats5,
    Indices,
    Indices1,
    Samples,
    Samples2,
    Samples3,
)
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.eigenmodes import Eigenmodes
from beamlock.phy.joint.lmmse import ChannelOperator
from beamlock.phy.joint.sync import Channels
from beamlock.simd.columns import product
from beamlock.simd.fft import bin_at, slot_of, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.maths import fill_rotation
from beamlock.simd.memory import complex_lanes, load, store

# Undoing a smaller gain would only blow up a carrier that holds nothing.
_LEAST_GAIN = 0.02
_NO_OVERLAPS = np.zeros((0, 0), np.complex64)


class OperandBuilder:
    def __init__(self, grid: ResourceGrid) -> None:
        self._size = size = grid.fft_size
        self._blocks = grid.starts.size
        self._twiddles, self._order = twiddle_factors(size), bin_at(size)
        self.grid, self.bins = grid, grid.bins
        self.slots = slot_of(size)[grid.bins]
        """Where each active carrier lies in a digit-reversed spectrum."""
        self.work = complex_lanes(2, size)

    def operator(
        self, channels: Channels, beams: Indices, gains: Floats, pairs_used: np.ndarray
    ) -> ChannelOperator:
        """The pairs marked in `pairs_used[user, beam]` among `beams`, each beam times its gain."""
        return self._operator(
            channels, *_pairs(channels.taps, beams, gains, pairs_used), _NO_OVERLAPS
        )

    def mode_operator(self, channels: Channels, modes: Eigenmodes) -> ChannelOperator:
        firsts = np.arange(modes.users.size + 1)
        return self._operator(channels, firsts, modes.users, modes.taps, modes.overlaps)

    def _operator(
        self, channels: Channels, firsts: Indices, users: Indices, taps: Samples, overlaps: Samples
    ) -> ChannelOperator:
        window = channels.window
        if window.mixings is None:
            responses = product(taps, window.to_bins)
        else:
            owners = np.array(channels.users)[users]
            taps = (window.mixings[owners] @ taps[..., None])[..., 0]
            responses = product(taps, window.to_bins) * window.is_used[owners]
        if np.count_nonzero(channels.delays):
            turns = list(map(window.turns, channels.delays))
            for response, user in zip(responses, users, strict=True):
                response *= turns[user]
        rotations = np.empty((channels.cfos.size, self._size), np.complex64)
        _fill_rotations(channels.cfos, rotations)
        return ChannelOperator(
            firsts, users, responses, rotations, self._twiddles, self._order, overlaps
        )

    def unbiased(
        self, lanes: Floats, errors: Floats, priors: Floats, inflation: float
    ) -> tuple[Samples, Floats]:
        """The data blocks of LMMSE estimates, rid of their bias, and their noise variances.

        Shapes are [user, data block, active carrier] and [user, active carrier]. The variances
        are raised by the factor `inflation`.
        """
        return _unbias(lanes, self._blocks, self.bins, self.slots, errors, priors, inflation)


@kernel
def _pairs(
    taps: Samples3, beams: Indices1, gains: Floats1, pairs_used: Flags2
) -> tuple[Indices, Indices, Samples]:
    """`ChannelOperator`'s firsts and users, and gain·taps as [pair, dimension]."""
    count, dimensions = taps.shape[:2]
    firsts, users = np.zeros(beams.size + 1, np.int64), np.empty(count * beams.size, np.int64)
    pair_taps = np.empty((users.size, dimensions), np.complex64)
    pair = 0
    for b in range(beams.size):
        for user in range(count):
            if pairs_used[user, beams[b]]:
                users[pair] = user
                for d in range(dimensions):
                    pair_taps[pair, d] = taps[user, d, beams[b]] * gains[b]
                pair += 1
        firsts[b + 1] = pair
    return firsts, users[:pair], pair_taps[:pair]


@kernel
def _fill_rotations(cfos: Doubles1, rotations: Samples2) -> None:
    """E(φ)/√N, [user, instant]."""
    size = rotations.shape[1]
    for user in range(cfos.size):
        fill_rotation(rotations[user], cfos[user])
        for at in range(0, size, LANES):
            store(load(rotations, user, at) * size**-0.5, rotations, user, at)


@kernel
def _unbias(
    lanes: Floats5,
    blocks: int,
    bins: Indices1,
    slots: Indices1,
    errors: Floats2,
    priors: Floats1,
    inflation: float,
) -> tuple[Samples, Floats]:
    """x/g, and its variance e/g, for the gain g = 1 − e/prior and `errors[user, bin]` e."""
    symbols = np.empty((priors.size, blocks - 1, bins.size), np.complex64)
    variances = np.empty((priors.size, bins.size), np.float32)
    gains = np.empty(bins.size, np.float32)
    for user in range(priors.size):
        for carrier in range(bins.size):
            error = errors[user, bins[carrier]]
            gains[carrier] = 1 / max(1 - error / priors[user], _LEAST_GAIN)
            variances[user, carrier] = error * gains[carrier] * inflation
        for block in range(1, blocks):
            spectrum, lane = lanes[block // LANES, user], np.uint64(block % LANES)
            row = symbols[user, block - 1]
            for carrier in range(bins.size):
                slot, gain = np.uint64(slots[carrier]), gains[carrier]
                row[carrier] = complex(
                    spectrum[slot, 0, lane] * gain, spectrum[slot, 1, lane] * gain
                )
    return symbols, variances
