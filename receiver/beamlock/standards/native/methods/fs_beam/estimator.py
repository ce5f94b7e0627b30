"""FS-BEAM, section III of the paper: each user's CFO, angle and beams from the training block.

It looks for the window of beams and the CFO at which the largest share of the energy lies in
the user's training subspace. The other users count as noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.dtypes import Doubles, Floats, Indices, Samples
from beamlock.standards.native.methods.fs_beam.beam_grid import BeamGrid, Mask
from beamlock.standards.native.methods.fs_beam.training_fit import (
    cfo_derivative,
    cfo_rotation,
    energy,
)

# The paper starts from zero for CFOs up to this. Larger ones get more starting points.
_REACH = 0.2
# Float32 cannot resolve a smaller share of a beam's energy.
_RESOLUTION = 1e-6
_TINY = 1e-30
# Beams with less of a user's power than this share of its best beam are sidelobes.
SIDELOBE_LEVEL = 0.1


@dataclass(frozen=True, slots=True)
class Alignment:
    """Where the search stands, each as [user]."""

    cfos: Doubles
    centres: Indices
    """The beam in the middle of the user's window."""
    shares: Doubles
    """Of the window's energy, what the user's training explains: one minus the paper's cost."""


@dataclass(frozen=True, slots=True)
class UserBeams:
    """What FS-BEAM finds of one user. The arrays are [beam]."""

    index: int
    """The user's position in the configuration."""
    cfo: float
    share: float
    window: Mask
    qualified: Mask
    """The beams that pass the threshold; may be none."""
    branches: Mask
    """The beams to detect on: the qualified ones, or else the window."""
    sector: Mask
    """Where its power arrives: the window, and the qualified beams other than sidelobes."""
    beam_snr: float
    """The paper's ρ_k: signal over residual, summed over the qualified beams."""


class FsBeam:
    """`bases` is from `training_bases`, for the configured users."""

    def __init__(self, config: Config, bases: Samples) -> None:
        self._sync = sync = config.sync
        self._conjugate_bases = bases.conj()
        self._derivative = cfo_derivative(config.waveform.fft_size)
        self.grid = BeamGrid(
            sync.spatial_fft_size or 2 * config.array.antennas,
            choose_shape(config.array).line_spacing_wavelengths or 0.5,
            sync.angular_spread_deg,
        )
        each_side = math.ceil(sync.max_cfo / (2 * _REACH) - 0.5)
        self._starts = 2 * _REACH * np.arange(-each_side, each_side + 1)

    def search(self, beams: Samples) -> Alignment:
        """The iterative search for CFO and window over `beams`, [instant, beam]."""
        users = np.arange(len(self._conjugate_bases))
        powers = beams.real**2 + beams.imag**2
        totals = self.grid.window_sums(powers.sum(0)) + _TINY
        slope_totals = self.grid.window_sums(np.abs(self._derivative) ** 2 @ powers) + _TINY

        def step(cfos: Doubles) -> Alignment:
            # ‖P⊥·(I + Δφ·Dᴴ)·Eᴴ·y‖², summed over a window, is a parabola in Δφ.
            filters = self._filters(cfos)
            both = np.stack([filters, filters * self._derivative.conj()])
            taps, slopes = (both.reshape(-1, len(beams)) @ beams).reshape(*both.shape[:3], -1)
            terms = [energy(taps, 1), (taps.conj() * slopes).real.sum(1), energy(slopes, 1)]
            explained, descent, explained_slope = self.grid.window_sums(np.stack(terms))
            curvature = np.maximum(slope_totals - explained_slope, _RESOLUTION * slope_totals)
            shares = (explained + descent**2 / curvature) / totals
            centres = np.argmax(shares * self.grid.visible, axis=1)
            steps = (descent / curvature)[users, centres]
            return Alignment(cfos + steps, centres, shares[users, centres])

        trials = [step(np.full(users.size, start)) for start in self._starts]
        best = np.argmax([trial.shares for trial in trials], axis=0), users
        alignment = Alignment(
            np.array([trial.cfos for trial in trials])[best],
            np.array([trial.centres for trial in trials])[best],
            np.array([trial.shares for trial in trials])[best],
        )
        for _ in range(self._sync.iterations - 1):
            alignment = step(alignment.cfos)
        return alignment

    def estimate(self, beams: Samples) -> list[UserBeams]:
        """Every configured user, heard or not."""
        alignment = self.search(beams)
        _, taps, fft_size = self._conjugate_bases.shape
        totals = energy(beams, 0)
        explained = energy(self._filters(alignment.cfos) @ beams, 1)
        ratios: Floats = explained / (np.maximum(totals - explained, _RESOLUTION * totals) + _TINY)
        threshold = self._sync.beam_threshold * taps / (fft_size - taps)
        users = []
        for index, centre in enumerate(alignment.centres):
            window = self.grid.window(centre)
            qualified = ratios[index] >= threshold
            branches = qualified if qualified.any() else window
            strong = explained[index] >= SIDELOBE_LEVEL * explained[index, branches].max()
            users.append(
                UserBeams(
                    index=index,
                    cfo=float(alignment.cfos[index]),
                    share=float(alignment.shares[index]),
                    window=window,
                    qualified=qualified,
                    branches=branches,
                    sector=window | (qualified & strong),
                    beam_snr=float(ratios[index, qualified].sum()),
                )
            )
        return users

    def _filters(self, cfos: Doubles) -> Samples:
        """Qᴴ·E(cfo)ᴴ, as [user, tap, instant]."""
        return self._conjugate_bases * cfo_rotation(-cfos, self._derivative.size)[:, None, :]
