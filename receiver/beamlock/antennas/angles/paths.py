"""A user's paths in angle and delay, added one by one and refined together."""

import math
from typing import NamedTuple

import numpy as np

from beamlock.antennas.angles.aperture import Aperture
from beamlock.antennas.angles.arrival import refine_delays
from beamlock.antennas.angles.correlation import has_alias
from beamlock.antennas.angles.path_refinement import Complex, refine_paths
from beamlock.antennas.sounding import delay_profile
from beamlock.antennas.steering import plane_waves
from beamlock.dtypes import Doubles, Indices, Samples

# The first path is the earliest of those with at least this share of the strongest's power.
_FIRST_PATH_SHARE = 0.1
# More would cost time, and be too faint to count or to pull the first one.
_MOST_PATHS = 8
# A new path must stand this far above the noise in one cell of angle and delay. Among some
# hundred cells, noise gets there in a few frames of a thousand.
_LEAST_OVER_NOISE = 12.0
# Nor may it be fainter than this share of the channel, of which the delay window loses as much.
_LEAST_SHARE = 3e-5
# The noise is the median over at least so many delays, so that paths fill less than half of them.
_LEAST_NOISE_SPAN_SAMPLES = 12
# So many of the strongest delays are searched over all directions.
_DELAYS_TRIED = 6
# A refinement ends when a step gains less than this share of what a new path must explain.
_SETTLED_SHARE = 0.003
# Errors in the antennas' phases split a path in two, at one delay and within one beam.
_SAME_DELAY_SAMPLES = 0.12
_SAME_BEAM_OVERLAP = 0.3


class Path(NamedTuple):
    """One propagation path: its delay, and its bearing where the array tells it."""

    delay_samples: float
    doa_deg: float | None = None
    elevation_deg: float | None = None
    side_uncertain: bool = False


class PathFit:
    """`taps` is the span of delays within which a channel lies."""

    def __init__(self, fft_size: int, taps: int) -> None:
        self._size, self._taps = fft_size, taps

    def first_path(
        self, channel: Samples, carriers: Indices, aperture: Aperture | None
    ) -> Path | None:
        """Of `channel[carrier, antenna]`; None if that is empty or not finite."""
        by_antenna = np.array(channel.T, np.complex128, order="C")
        scale = math.sqrt(np.vdot(by_antenna, by_antenna).real)
        if not 0 < scale < math.inf:
            return None
        by_antenna /= scale
        if aperture is None:
            delays, powers = self._delays(by_antenna, carriers)
            return Path(delays.item(first_of(delays, powers)))
        paths, gains = self._paths(by_antenna, carriers, aperture)
        paths, gains = self._merged(paths, gains, carriers, aperture.coordinates)
        first = paths[first_of(paths[:, 0], np.abs(gains) ** 2)]
        delay, k = self._size * first.item(0), first[1:]
        return Path(delay, *aperture.bearing(k), _is_side_uncertain(aperture, k))

    def _paths(
        self, channel: Complex, carriers: Indices, aperture: Aperture
    ) -> tuple[Doubles, Complex]:
        """[path, (delay in FFT lengths, k)] and their gains, for a channel of energy 1."""
        paths, residual = np.zeros((0, 1 + aperture.rank)), channel
        while len(paths) < _MOST_PATHS:
            delays, profile, energies, noise = self._profile(residual, carriers)
            tried = energies.argsort()[-_DELAYS_TRIED:]
            beams = np.abs(profile[:, tried].T @ aperture.grid_weights)
            row, direction = divmod(int(beams.argmax()), beams.shape[1])
            least = max(_LEAST_OVER_NOISE * noise / len(channel), _LEAST_SHARE)
            if len(paths) and beams.item(row, direction) ** 2 / channel.size < least:
                break
            new = np.append(delays[tried[row]] / self._size, aperture.grid[direction])
            paths = np.vstack([paths, new])
            gains, residual = refine_paths(
                channel, carriers, aperture.coordinates, paths, _SETTLED_SHARE * least
            )
        return paths, gains

    def _delays(self, channel: Complex, carriers: Indices) -> tuple[Doubles, Doubles]:
        """The paths' delays in samples and their powers, where no angle parts them."""
        slopes = -2j * np.pi * carriers / self._size
        found, powers, residual = np.zeros(0), np.zeros(0), channel
        while found.size < _MOST_PATHS:
            delays, _, energies, noise = self._profile(residual, carriers)
            # The noise in a sum over more antennas varies less.
            over_noise = 1 + _LEAST_OVER_NOISE / math.sqrt(len(channel))
            if found.size and energies.max() < max(over_noise * noise, _LEAST_SHARE):
                break
            fit = refine_delays(channel, slopes, np.append(found, delays[energies.argmax()]))
            if fit is None:
                break
            found, powers, residual = fit
        return found, powers

    def _profile(
        self, residual: Complex, carriers: Indices
    ) -> tuple[Doubles, Samples, Doubles, float]:
        """`delay_profile`, the energy at each of its delays, and the noise's share of that."""
        delays, profile = delay_profile(residual, carriers, self._size, self._taps)
        energies = (profile.real**2 + profile.imag**2).sum(axis=0, dtype=float) / carriers.size
        reach = max(self._taps, _LEAST_NOISE_SPAN_SAMPLES) / 2
        window = np.sort(energies[np.abs(delays - (self._taps - 1) / 2) <= reach])
        return delays, profile, energies, window.item(window.size // 2)

    def _merged(
        self, paths: Doubles, gains: Complex, carriers: Indices, coordinates: Doubles
    ) -> tuple[Doubles, Complex]:
        """With one path in the place of each group that the array cannot be trusted to part."""
        if len(paths) == 1:
            return paths, gains
        waves = plane_waves(paths[:, 1:], coordinates)
        alike = np.abs(waves @ waves.conj().T) > _SAME_BEAM_OVERLAP * len(coordinates)
        alike &= np.abs(paths[:, :1] - paths[:, 0]) * self._size < _SAME_DELAY_SAMPLES
        is_left, is_kept = np.ones(len(paths), bool), np.zeros(len(paths), bool)
        for leader in np.argsort(-np.abs(gains)):
            if not is_left[leader]:
                continue
            group = alike[leader] & is_left
            is_left &= ~group
            is_kept[leader] = True
            if group.sum() > 1:
                ramps = np.exp(-2j * np.pi * paths[group, :1] * carriers)
                part, one = waves[group].T * gains[group] @ ramps, paths[leader : leader + 1]
                settled = _SETTLED_SHARE * _LEAST_SHARE
                gains[leader] = refine_paths(part, carriers, coordinates, one, settled)[0][0]
        return paths[is_kept], gains[is_kept]


def first_of(delays: Doubles, powers: Doubles) -> int:
    """Which path is the first: the earliest of those within 10 dB of the strongest."""
    return int(np.where(powers >= _FIRST_PATH_SHARE * powers.max(), delays, np.inf).argmin())


def _is_side_uncertain(aperture: Aperture, k: Doubles) -> bool:
    if not (spacing := aperture.spacing_wavelengths):
        return False
    k = aperture.folded(k)
    counts = np.rint(np.ptp(aperture.coordinates, axis=0) / spacing).astype(int) + 1
    return any(
        has_alias(spacing * own, 0.0, count, spacing * math.sqrt(max(1 - k @ k + own**2, 0)))
        for own, count in zip(k.tolist(), counts.tolist(), strict=True)
    )
