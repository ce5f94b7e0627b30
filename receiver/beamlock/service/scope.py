"""Levels, an angle spectrum and constellations for a display, from a few hundred instants."""

import math
from collections.abc import Iterable

import numpy as np

from beamlock.antennas.calibration import load_calibration
from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.messaging.messages import Scope
from beamlock.results import UserResult

INSTANTS = 256
_SYMBOLS = 256
_FLOOR_DB = -200.0


class ScopeMaker:
    def __init__(self, config: Config) -> None:
        array = config.array
        self._angles_deg = (
            np.arange(0.0, 180.5, 0.5) if choose_shape(array).line_spacing_wavelengths else None
        )
        self._gains = np.ones(array.antennas, np.complex64)
        if array.calibration:
            self._gains = load_calibration(array.calibration, config).gains
        # An FFT over the antennas is far cheaper than a steering vector for each angle.
        self._fft_size = max(512, 4 * array.antennas)
        if self._angles_deg is not None:
            turns = -array.spacing_wavelengths * np.cos(np.radians(self._angles_deg))
            self._bins = np.rint(turns * self._fft_size).astype(np.int64) % self._fft_size

    def measure(self, samples: Samples, users: Iterable[UserResult] = ()) -> Scope:
        """`samples` is [instant, antenna]. The spectrum is scaled so that a lone path's peak
        equals its level at one antenna."""
        samples = samples[:: max(1, len(samples) // INSTANTS)][:INSTANTS]
        with np.errstate(all="ignore"):
            levels = 10 * np.log10(np.mean(np.abs(samples) ** 2, axis=0, dtype=np.float64))
            spectrum = None if self._angles_deg is None else self._spectrum_db(samples)
        return Scope(
            levels_dbfs=[round(db, 2) if math.isfinite(db) else None for db in levels.tolist()],
            angles_deg=None if self._angles_deg is None else self._angles_deg.tolist(),
            spectrum_db=spectrum,
            constellations={
                int(user.user): _thinned(user.symbols) for user in users if user.symbols is not None
            },
        )

    def _spectrum_db(self, samples: Samples) -> list[float]:
        beams = np.fft.fft(samples * self._gains, self._fft_size, axis=1)
        power = np.asarray(np.mean(beams.real**2 + beams.imag**2, axis=0, dtype=np.float64))
        decibels = 10 * np.log10(power[self._bins] / self._gains.size**2)
        decibels[~np.isfinite(decibels)] = _FLOOR_DB
        spectrum: list[float] = decibels.round(2).tolist()
        return spectrum


def _thinned(symbols: Samples) -> list[float]:
    picks = np.linspace(0, symbols.size - 1, min(symbols.size, _SYMBOLS)).astype(np.int64)
    parts = symbols[picks].astype(np.complex128).view(np.float64)
    values: list[float] = np.nan_to_num(parts).round(3).tolist()
    return values
