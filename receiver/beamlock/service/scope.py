"""Levels, an angle spectrum and constellations for a display, from a few hundred instants."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from beamlock.antennas.calibration import Errors, load_calibration
from beamlock.antennas.shapes import stated_shape
from beamlock.antennas.steering import plane_waves, unit_vectors
from beamlock.config import Config
from beamlock.dtypes import Doubles, Samples
from beamlock.messaging.messages import Scope
from beamlock.results import UserResult

INSTANTS = 256
_SYMBOLS = 256
_FLOOR_DB = -200.0
# A spectrum takes about a millisecond with so many products, so large arrays get fewer instants.
_MOST_PRODUCTS, _LEAST_INSTANTS = 1 << 24, 16
# The steps along a line, around a circle, and across a map's 180° each way.
_LINE_STEP_DEG, _CIRCLE_STEP_DEG, _MAP_STEP_DEG = 0.5, 1.0, 3.0
# Around a level array, each azimuth shows the loudest of these elevations.
_CIRCLE_ELEVATIONS_DEG = (0.0, 30.0, 45.0, 60.0)


class ScopeMaker:
    """Makes `Scope` messages for one array."""

    def __init__(self, config: Config) -> None:
        array = config.array
        self._shape, self._needs_reference = stated_shape(array), array.reference_user is not None
        self._errors = Errors(np.ones(array.antennas, np.complex64), np.zeros(array.antennas))
        if array.calibration:
            self._errors = load_calibration(array.calibration, config).errors
        aperture, widest_deg = self._shape.aperture, self._shape.widest_doa_deg
        self._is_map, self._elevations_deg, step_deg = False, np.zeros(1), _LINE_STEP_DEG
        if aperture and aperture.is_level:
            self._elevations_deg, step_deg = np.array(_CIRCLE_ELEVATIONS_DEG), _CIRCLE_STEP_DEG
        elif aperture and aperture.tells_elevation:
            self._is_map, step_deg = True, _MAP_STEP_DEG * widest_deg / 180
            self._elevations_deg = _ticks(-90, 90, _MAP_STEP_DEG)
        self._angles_deg = _ticks(0, widest_deg, step_deg)

    def measure(
        self, samples: Samples, users: Iterable[UserResult] = (), learnt: Errors | None = None
    ) -> Scope:
        """`samples` is [instant, antenna], and `learnt` what a reference user has shown of them.

        The spectrum is scaled so that a lone path's peak equals its level at one antenna.
        """
        some = samples[:: max(1, len(samples) // INSTANTS)][:INSTANTS]
        has_angles, spectrum = self._shape.has_angles, None
        with np.errstate(all="ignore"):
            levels = 10 * np.log10(np.mean(np.abs(some) ** 2, axis=0, dtype=np.float64))
            if has_angles and (learnt or not self._needs_reference):
                gains, delays = self._errors.followed_by(learnt) if learnt else self._errors
                snapshots = _aligned(samples, delays) if delays.any() else some
                spectrum = self._spectrum_db(snapshots / gains)
        return Scope(
            levels_dbfs=[round(db, 2) if math.isfinite(db) else None for db in levels.tolist()],
            angles_deg=self._angles_deg.tolist() if has_angles else None,
            elevations_deg=self._elevations_deg.tolist() if self._is_map else None,
            spectrum_db=spectrum,
            constellations={
                int(user.user): _thinned(user.symbols) for user in users if user.symbols is not None
            },
        )

    @cached_property
    def _weights(self) -> Samples:
        """[antenna, elevation · angle]"""
        directions = unit_vectors(self._angles_deg, self._elevations_deg[:, None]).reshape(-1, 3)
        positions = self._shape.positions
        return np.ascontiguousarray(plane_waves(-directions, positions).T / len(positions))

    def _spectrum_db(self, snapshots: Samples) -> list[float]:
        affordable = max(_MOST_PRODUCTS // self._weights.size, _LEAST_INSTANTS)
        if len(snapshots) > affordable >= snapshots.shape[1]:
            # R of a QR decomposition has the same covariance in fewer rows.
            rows = np.linalg.qr(np.nan_to_num(snapshots), mode="r") / len(snapshots) ** 0.5
        else:
            rows = snapshots[:: -(-len(snapshots) // affordable)]
            rows = rows / len(rows) ** 0.5
        beams = rows @ self._weights
        power = np.sum(beams.real**2 + beams.imag**2, axis=0, dtype=np.float64)
        if not self._is_map:
            power = power.reshape(self._elevations_deg.size, -1).max(axis=0)
        decibels = 10 * np.log10(power)
        decibels[~np.isfinite(decibels)] = _FLOOR_DB
        spectrum: list[float] = decibels.round(2).tolist()
        return spectrum


def _ticks(first: float, last: float, step: float) -> Doubles:
    return np.arange(first, last + step / 2, step, dtype=np.float64)


def _aligned(samples: Samples, delay_samples: Doubles) -> Samples:
    """Snapshots [frequency, antenna] from the middle of `samples`, with those delays undone."""
    whole, count = np.rint(delay_samples).astype(np.int64), min(len(samples), INSTANTS)
    instants = (len(samples) - count) // 2 + np.arange(count)[:, None] + whole
    block = np.take_along_axis(samples, instants % len(samples), axis=0)
    ramps = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(count), delay_samples - whole))
    snapshots: Samples = (np.fft.fft(block, axis=0, norm="ortho") * ramps).astype(np.complex64)
    return snapshots


def _thinned(symbols: Samples) -> list[float]:
    picks = np.linspace(0, symbols.size - 1, min(symbols.size, _SYMBOLS)).astype(np.int64)
    parts = symbols[picks].astype(np.complex128).view(np.float64)
    values: list[float] = np.nan_to_num(parts).round(3).tolist()
    return values
