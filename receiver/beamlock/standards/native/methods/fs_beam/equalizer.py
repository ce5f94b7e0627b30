"""The paper's receivers, FS-BEAM and FS-BEAM-UG, from a frame's blocks to equalized symbols."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from beamlock.antennas.beamspace import SpatialFft
from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config, ConfigError
from beamlock.dtypes import Doubles, Samples
from beamlock.phy.delay_basis import delay_basis
from beamlock.phy.equalized import Equalized
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.beam_grid import Mask
from beamlock.standards.native.methods.fs_beam.beam_profile import (
    arrival_angles_deg,
    beam_powers,
    estimate_noise_power,
    tapered_beams,
)
from beamlock.standards.native.methods.fs_beam.detection import detect
from beamlock.standards.native.methods.fs_beam.estimator import FsBeam, UserBeams
from beamlock.standards.native.methods.fs_beam.group_cfo import beam_weights, refine_cfos
from beamlock.standards.native.methods.fs_beam.grouping import Grouping
from beamlock.standards.native.methods.fs_beam.plausible import plausible_users
from beamlock.standards.native.methods.fs_beam.training_fit import (
    energy,
    fit_training,
    training_bases,
)


@dataclass(slots=True, kw_only=True)
class PaperEqualized(Equalized):
    """One user's equalized frame, and the sector of beams that it came from."""

    sector: Mask
    """The beams of the spatial FFT on which this user arrives."""

    def focus(self, block: Samples) -> Samples:
        """`block`, [instant, antenna], without what arrives from other directions."""
        focused: Samples = fft.ifft(fft.fft(block, self.sector.size) * self.sector)
        return np.ascontiguousarray(focused[:, : block.shape[1]])


@dataclass(frozen=True, slots=True)
class _SectorGroup:
    """Users who are detected together: one, unless FS-BEAM-UG has joined several."""

    members: list[UserBeams]
    cfos: Doubles
    beams: Samples
    """What they are detected on, [block, instant, beam]."""


class PaperEqualizer:
    """Groups users if `config.sync.method` is "fs-beam-ug"."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._layout = layout = Layout(config.waveform)
        self._delays = delay_basis(layout, config.taps)
        carriers, taps = self._delays.shape
        if taps >= carriers:
            raise ConfigError(
                f"sync.taps: a channel of {config.taps} taps explains any block of {carriers} "
                "active carriers, which leaves nothing to estimate a CFO from; lower it"
            )
        training = np.stack([layout.training(user.id) for user in config.users])
        self._bases = training_bases(layout, self._delays, training)
        self._fs_beam = FsBeam(config, self._bases)
        antennas = config.array.antennas
        rows = (1 + config.waveform.data_blocks) * config.waveform.fft_size
        self._fine_fft = SpatialFft(rows, antennas, self._fs_beam.grid.size)
        self._grouping = None
        if config.sync.method == "fs-beam-ug":
            self._grouping = Grouping(config, self._fs_beam.grid, taps, carriers)
            self._plain_fft = SpatialFft(rows, antennas, antennas)

    def equalize(self, blocks: Samples, *, all_sending: bool = False) -> list[PaperEqualized]:
        """The users who may be in `blocks`: [block, instant, antenna], without prefixes.

        `all_sending` is the paper's assumption, for its figures: nobody is tested for presence.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            if not (blocks[0].any() and np.isfinite(np.vdot(blocks, blocks))):
                return []
        beams = _transform(self._fine_fft, blocks)
        users = self._fs_beam.estimate(beams[0])
        if not all_sending:
            users = plausible_users(users, self._bases, beams[0], len(self._delays))
        if not users:
            return []
        groups = self._groups(users, blocks, beams)
        noise_power = estimate_noise_power(
            self._bases_of([user for group in groups for user in group.members]),
            np.concatenate([group.cfos for group in groups]),
            blocks[0],
            tapered_beams(blocks[0]),
        )
        results = {}
        for group in groups:
            results.update(self._detect(group, beams[0], noise_power))
        return [results[index] for index in sorted(results)]

    def _bases_of(self, users: list[UserBeams]) -> Samples:
        return self._bases[[user.index for user in users]]

    def _groups(
        self, users: list[UserBeams], blocks: Samples, beams: Samples
    ) -> list[_SectorGroup]:
        def alone(user: UserBeams) -> _SectorGroup:
            return _SectorGroup([user], _cfos([user]), beams[:, :, user.branches])

        if not self._grouping:
            return [alone(user) for user in users]
        # On the untapered beams, because what leaks into all of them makes nobody critical.
        floor = estimate_noise_power(self._bases_of(users), _cfos(users), blocks[0], beams[0])
        total_snr = float(energy(blocks[0], 0).sum()) / blocks[0].size / floor - 1
        groups = []
        plain_beams = None
        for members in self._grouping.groups(users, total_snr / len(users)):
            if len(members) == 1:
                groups.append(alone(members[0]))
                continue
            if plain_beams is None:
                plain_beams = _transform(self._plain_fft, blocks)
            groups.append(self._together(members, plain_beams[:, :, self._grouping.beams(members)]))
        return groups

    def _together(self, members: list[UserBeams], beams: Samples) -> _SectorGroup:
        bases, steps = self._bases_of(members), self._config.sync.iterations
        cfos = refine_cfos(bases, _cfos(members), beams[0], steps)
        weights = beam_weights(fit_training(bases, cfos, beams[0]))
        if weights.min() < 1:
            beams = beams * weights
            cfos = refine_cfos(bases, cfos, beams[0], steps)
        return _SectorGroup(members, cfos, beams)

    def _detect(
        self, group: _SectorGroup, training_beams: Samples, noise_power: float
    ) -> dict[int, PaperEqualized]:
        """The members' results, by their position in the configuration."""
        bases = self._bases_of(group.members)
        fit = fit_training(bases, group.cfos, group.beams[0])
        symbols, variance = detect(
            fit, group.cfos, group.beams[1:], self._delays, self._layout.bins
        )
        windows = np.array([user.window for user in group.members])
        profiles = beam_powers(fit_training(bases, group.cfos, training_beams), windows)
        ids = [self._config.users[user.index].id for user in group.members]
        has_angles = choose_shape(self._config.array).has_angles
        results = {}
        for member, user in enumerate(group.members):
            angles = None
            if has_angles:
                angles = arrival_angles_deg(profiles[member], user.window, self._fs_beam.grid)
            snr = float(profiles[member].mean()) / noise_power
            results[user.index] = PaperEqualized(
                user=ids[member],
                symbols=np.ascontiguousarray(symbols[member], np.complex64),
                noise_variance=variance[member].astype(np.float32),
                cfo=float(group.cfos[member]),
                doa_deg=angles[0] if angles else None,
                spread_deg=angles[1] if angles else None,
                snr_db=10 * math.log10(snr) if snr > 0 else None,
                group=min(ids) if self._grouping else None,
                sector=user.sector,
            )
        return results


def _cfos(users: list[UserBeams]) -> Doubles:
    return np.array([user.cfo for user in users])


def _transform(spatial_fft: SpatialFft, blocks: Samples) -> Samples:
    """Beams of norm 1, so that each holds the noise power of one antenna."""
    antennas = blocks.shape[2]
    beams = spatial_fft(blocks.reshape(-1, antennas))
    beams *= np.float32(antennas**-0.5)
    return beams.reshape(*blocks.shape[:2], -1)
