"""What a channel model gives, the paper's one-ring model, and a line of sight with echoes."""

import math
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from beamlock import Config
from beamlock.antennas.shapes import positions_wavelengths, stated_shape
from beamlock.antennas.steering import unit_vectors
from beamlock.dtypes import Doubles, Samples

# Enough for the sum of their phasors to fade like Rayleigh's.
_DOPPLER_LINES = 16


@dataclass(frozen=True)
class Place:
    """What a model may know of the sender whose channel it draws."""

    index: int
    """The sender's position in the scene's list."""
    doa_deg: float
    room_samples: float
    """How long after the first path another may come, and still be within `sync.taps`."""
    elevation_deg: float = 0.0


class Rays(NamedTuple):
    """Plane waves that make up a channel. Each field is [ray]."""

    delay_samples: Doubles
    gains: Samples
    azimuth_deg: Doubles
    elevation_deg: Doubles


@dataclass(frozen=True)
class Paths:
    """One sender's channel, of mean power 1 at each antenna."""

    delay_samples: Doubles
    gains: Samples
    """[Doppler line, path, antenna]"""
    doa_deg: float | None
    """As the array knows it: for a line, from its axis."""
    doppler_hz: tuple[float, ...] = (0.0,)
    elevation_deg: float | None = None
    rays: Rays | None = None
    """Where the model is a few distinct ones."""


class ChannelModel(Protocol):
    def draw(self, rng: np.random.Generator, config: Config, place: Place) -> Paths: ...


def sum_waves(
    gains: Samples, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, config: Config
) -> Samples:
    """Σ gain·exp(+j·2π·p·u) over the last axis, as [..., antenna].

    An array of unknown geometry is simulated as a line.
    """
    directions, shape = unit_vectors(azimuth_deg, elevation_deg), stated_shape(config.array)
    if shape.line_spacing_wavelengths or positions_wavelengths(config.array) is None:
        return sum_rays(gains, directions[..., 0], config)
    summed: Samples = gains[..., None, :] @ phasors(2 * np.pi * directions @ shape.positions.T)
    return summed[..., 0, :]


def sum_rays(gains: Samples, cosines: Doubles, config: Config) -> Samples:
    """On a line: Σ gain·exp(−j·2π·spacing·m·cos θ) over the last axis, as [..., antenna]."""
    antennas = config.array.antennas
    # With m = coarse + fine the sum is a matrix product, and takes 2√M exponentials a ray.
    stride = math.isqrt(antennas - 1) + 1
    steps = -2 * np.pi * config.array.spacing_wavelengths * cosines[..., None]
    fine = phasors(steps * np.arange(stride))
    coarse = phasors(steps * np.arange(0, antennas, stride)) * gains[..., None]
    summed: Samples = coarse.swapaxes(-1, -2) @ fine
    return summed.reshape(*gains.shape[:-1], -1)[..., :antennas]


def bearing_of(
    azimuth_deg: float, elevation_deg: float, config: Config
) -> tuple[float, float | None]:
    return stated_shape(config.array).bearing_of(float(azimuth_deg), float(elevation_deg))


def normalized(paths: Paths) -> Paths:
    """Scaled to power 1. Paths less than a sample apart add up as waves, not as powers."""
    overlap = np.sinc(np.subtract.outer(paths.delay_samples, paths.delay_samples))
    rms = math.sqrt(np.vdot(paths.gains, overlap @ paths.gains).real / paths.gains.shape[2])
    rays = paths.rays and paths.rays._replace(gains=paths.rays.gains / rms)
    return replace(paths, gains=paths.gains / rms, rays=rays)


def paths_of(rays: Rays, config: Config, named: int) -> Paths:
    """The channel of these rays, whose bearing is that of the ray `named`."""
    azimuths, elevations = rays.azimuth_deg[:, None], rays.elevation_deg[:, None]
    waves = sum_waves(rays.gains[:, None], azimuths, elevations, config)
    doa_deg, up_deg = bearing_of(rays.azimuth_deg[named], rays.elevation_deg[named], config)
    paths = Paths(rays.delay_samples, waves[None], doa_deg, elevation_deg=up_deg, rays=rays)
    return normalized(paths)


def phasors(radians: Doubles) -> Samples:
    """exp(j·radians), several times faster than `np.exp`."""
    wrapped = (radians - 2 * np.pi * np.rint(radians / (2 * np.pi))).astype(np.float32)
    result = np.empty(radians.shape, np.complex64)
    result.real, result.imag = np.cos(wrapped), np.sin(wrapped)
    return result


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], power: float = 1) -> Samples:
    """Circular Gaussian values of the given mean power."""
    values = rng.standard_normal((*shape, 2), np.float32)
    values *= math.sqrt(power / 2)
    return values.view(np.complex64)[..., 0]


@dataclass(frozen=True)
class OneRing:
    """Equally strong taps a sample apart, each a sum of Gaussian rays within ± `spread_deg`.

    Its power is 1 on average over draws, as in the paper. One tap of one ray with no spread
    is a line of sight, and has exactly that power.
    """

    spread_deg: float = 5.0
    taps: int = 10
    rays: int = 50
    doppler_hz: float = 0.0
    """The largest shift of Clarke's spectrum."""

    def draw(self, rng: np.random.Generator, config: Config, place: Place) -> Paths:
        lines = _DOPPLER_LINES if self.doppler_hz else 1
        shape = (lines, self.taps, self.rays)
        angles_deg = place.doa_deg + self.spread_deg * rng.uniform(-1, 1, shape)
        gains = complex_normal(rng, shape, 1 / math.prod(shape))
        if gains.size == 1:
            gains /= np.abs(gains)
        bearings = np.pi * (np.arange(lines) + rng.random()) / lines
        doa_deg, elevation_deg = bearing_of(place.doa_deg, place.elevation_deg, config)
        return Paths(
            delay_samples=np.arange(self.taps, dtype=np.float64),
            gains=sum_waves(gains, angles_deg, place.elevation_deg, config),
            doa_deg=doa_deg,
            elevation_deg=elevation_deg,
            doppler_hz=tuple(self.doppler_hz * np.cos(bearings)),
        )


@dataclass(frozen=True)
class Echo:
    """A further plane wave, of random phase. Each value may be the bounds to draw it from."""

    delay_samples: float | tuple[float, float]
    """After the direct path."""
    gain_db: float | tuple[float, float]
    """Over the direct path."""
    doa_deg: float | tuple[float, float]
    elevation_deg: float | tuple[float, float] = 0.0


@dataclass(frozen=True)
class LineOfSight:
    """One plane wave from the sender's place, and its `echoes`."""

    echoes: tuple[Echo, ...] = ()

    def draw(self, rng: np.random.Generator, config: Config, place: Place) -> Paths:
        rows = [[0.0, 0.0, place.doa_deg, place.elevation_deg]]
        for echo in self.echoes:
            rows.append([rng.uniform(np.min(span), np.max(span)) for span in astuple(echo)])
        delays, gains_db, azimuths, elevations = np.array(rows).T
        gains = phasors(2 * np.pi * rng.random(len(rows))) * 10 ** (gains_db / 20)
        return paths_of(Rays(delays, gains.astype(np.complex64), azimuths, elevations), config, 0)
