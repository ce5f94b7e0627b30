"""FS-BEAM-UG, section IV of the paper: which users must be handled together, and on which beams."""

import itertools

import numpy as np

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.dtypes import Indices
from beamlock.standards.native.methods.fs_beam.beam_grid import BeamGrid
from beamlock.standards.native.methods.fs_beam.estimator import UserBeams

_UNRESOLVED_BEAMWIDTHS = 3


class Grouping:
    """`taps` is the size of one user's training subspace."""

    def __init__(self, config: Config, grid: BeamGrid, taps: int, active_carriers: int) -> None:
        sync = config.sync
        self._grid = grid
        self._antennas = config.array.antennas
        self._has_angles = choose_shape(config.array).line_spacing_wavelengths is not None
        guard_deg = sync.guard_interval_deg
        self._guard_deg = 4 * sync.angular_spread_deg + 5 if guard_deg is None else guard_deg
        # Undisturbed, ρ_k is the SNR times the FFT's size, over the residual's share of a block.
        fft_size = config.waveform.fft_size
        self._critical_gain = sync.critical_threshold * grid.size * fft_size / (fft_size - taps)
        # A joint fit needs carriers to spare, and zero-forcing a beam for each user.
        self._largest = max(1, min((active_carriers - 1) // taps, self._antennas))

    def groups(self, users: list[UserBeams], expected_snr: float) -> list[list[UserBeams]]:
        """Join each critical user with those near it, nearest first, while the group has room.

        A user is critical if its beams give much less than `expected_snr`, the mean user's SNR
        at one antenna, would lead one to expect.
        """
        critical = {
            user.index
            for user in users
            if not user.qualified.any() or user.beam_snr < self._critical_gain * expected_snr
        }
        links = sorted(
            (*self._distance_deg(one, other), one.index, other.index)
            for one, other in itertools.combinations(users, 2)
            if one.index in critical or other.index in critical
        )
        group_of = {user.index: {user.index} for user in users}
        for gap_deg, _, one, other in links:
            joined = group_of[one] | group_of[other]
            if gap_deg < self._guard_deg and len(joined) <= self._largest:
                group_of.update(dict.fromkeys(joined, joined))
        return [
            [member for member in users if member.index in group_of[user.index]]
            for user in users
            if user.index == min(group_of[user.index])
        ]

    def beams(self, group: list[UserBeams]) -> Indices:
        """The beams of a plain M-point FFT, which are orthogonal, that cover the group's angles."""
        antennas, size = self._antennas, self._grid.size
        if not self._has_angles:
            return np.arange(antennas)
        # Beams lie on a circle: cover it but for the widest arc that no member uses.
        used = np.flatnonzero(np.any([user.sector for user in group], axis=0))
        gaps = np.diff(used, append=used[0] + size)
        first = used[(np.argmax(gaps) + 1) % used.size]
        last = first + size - gaps.max()
        # The margin catches the edges' leakage, and leaves at least one beam for each user.
        margin = (len(group) + 1) // 2
        low, high = first * antennas // size - margin, -(-last * antennas // size) + margin
        return np.unique(np.arange(low, high + 1) % antennas)

    def _distance_deg(self, one: UserBeams, other: UserBeams) -> tuple[float, float]:
        """Between the nearest beams of two users, and to break ties, between their means."""
        if not self._has_angles:
            return 0.0, 0.0
        angles, others = self._grid.angles_deg[one.sector], self._grid.angles_deg[other.sector]
        nearest = np.abs(angles[:, None] - others).min()
        # Far apart in degrees may still be next door: in a small array, or at its two ends.
        steps = np.abs(np.flatnonzero(one.sector)[:, None] - np.flatnonzero(other.sector))
        size = self._grid.size
        if np.minimum(steps, size - steps).min() <= _UNRESOLVED_BEAMWIDTHS * size / self._antennas:
            nearest = 0
        return float(nearest), float(abs(angles.mean() - others.mean()))
