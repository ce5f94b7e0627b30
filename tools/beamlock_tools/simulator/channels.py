"""What a channel model gives, and the paper's one-ring model."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from beamlock import Config
from beamlock.dtypes import Doubles, Samples

_DOPPLER_LINES = 16


@dataclass(frozen=True)
class Place:
    """What a model may know of the sender whose channel it draws."""

    index: int
    """The sender's position in the scene's list."""
    doa_deg: float
    room_samples: float
    """How long after the first path another may come, and still be within `sync.taps`."""


@dataclass(frozen=True)
class Paths:
    """One sender's channel, of mean power 1 at each antenna."""

    delay_samples: Doubles
    gains: Samples
    """[Doppler line, path, antenna]"""
    doa_deg: float | None
    doppler_hz: tuple[float, ...] = (0.0,)


class Channel(Protocol):
    def draw(self, rng: np.random.Generator, config: Config, place: Place) -> Paths: ...


def sum_rays(gains: Samples, cosines: Doubles, config: Config) -> Samples:
    """Σ gain·exp(−j·2π·spacing·m·cos θ) over the last axis, as [..., antenna]."""
    antennas = config.array.antennas
    # With m = coarse + fine the sum is a matrix product, and takes 2√M exponentials a ray.
    stride = math.isqrt(antennas - 1) + 1
    steps = -2 * np.pi * config.array.spacing_wavelengths * cosines[..., None]
    fine = phasors(steps * np.arange(stride))
    coarse = phasors(steps * np.arange(0, antennas, stride)) * gains[..., None]
    summed: Samples = coarse.swapaxes(-1, -2) @ fine
    return summed.reshape(*gains.shape[:-1], -1)[..., :antennas]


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
        return Paths(
            delay_samples=np.arange(self.taps, dtype=np.float64),
            gains=sum_rays(gains, np.cos(np.radians(angles_deg)), config),
            doa_deg=place.doa_deg,
            doppler_hz=tuple(self.doppler_hz * np.cos(bearings)),
        )
