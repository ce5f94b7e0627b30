"""Each antenna's gain, phase and delay: the file that holds them, and undoing them."""

import functools
import logging
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from beamlock.config import Config, ConfigError
from beamlock.dtypes import Doubles, Floats, Samples
from beamlock_drivers.settings import SoapySettings
from beamlock_drivers.source import same_rate
from beamlock_drivers.text import decode_text

_log = logging.getLogger(__name__)

VERSION = 1
MAX_DELAY_SAMPLES = 4096
# An interpolator's reach each way. The least leaves −50 dB; more than the most costs as much as
# the rest of the receiver.
_LEAST_HALF_TAPS, _MOST_HALF_TAPS = 6, 24
_MAX_FILE_BYTES = 1 << 20


class AntennaErrors(msgspec.Struct, frozen=True):
    """What one antenna does to a signal, relative to the others."""

    gain_db: Annotated[float, msgspec.Meta(ge=-120, le=120)]
    phase_deg: Annotated[float, msgspec.Meta(ge=-3600, le=3600)]
    delay_samples: Annotated[float, msgspec.Meta(ge=-MAX_DELAY_SAMPLES, le=MAX_DELAY_SAMPLES)]


class CalibrationFile(msgspec.Struct, frozen=True, kw_only=True):
    """The JSON file that `beamlock calibrate` writes: each antenna's gain, phase and delay."""

    version: int = VERSION
    sample_rate_hz: Annotated[float, msgspec.Meta(gt=0)]
    center_frequency_hz: float | None = None
    fit: float | None = None
    """The share of the reference user's power that one path explained."""
    antennas: list[AntennaErrors]

    def save(self, path: Path) -> None:
        path.write_bytes(msgspec.json.format(msgspec.json.encode(self)) + b"\n")


class _Versioned(msgspec.Struct):
    """A calibration file of any version, read only for its number."""

    version: float


class Errors(NamedTuple):
    """What the antennas do to a signal. Both are [antenna]."""

    gains: Samples
    delay_samples: Doubles

    def followed_by(self, rest: "Errors") -> "Errors":
        """These, and the `rest` that remains once they are undone."""
        return Errors(self.gains * rest.gains, self.delay_samples + rest.delay_samples)


class Calibration:
    """Multiplying by `gains` and advancing by `delay_samples` makes the antennas alike."""

    def __init__(self, gains: Samples, delay_samples: Doubles, *, half_taps: int) -> None:
        self.gains = gains
        self.delay_samples = delay_samples
        self._shifts = np.rint(delay_samples).astype(np.int64)
        fractions = delay_samples - self._shifts
        self._taps = _interpolators(fractions, half_taps) if fractions.any() else None
        reach = 0 if self._taps is None else half_taps
        self.max_shift_samples = int(np.abs(self._shifts).max()) + reach

    @property
    def errors(self) -> Errors:
        """What it undoes."""
        return Errors(1 / self.gains, self.delay_samples)

    def apply(self, samples: Samples) -> Samples:
        """Correct [instant, antenna] into a new array, taking zeros to lie beyond both ends."""
        if not self.max_shift_samples:
            return samples * self.gains
        from beamlock.antennas.delays import filter_columns, shift_columns  # loads Numba

        corrected = shift_columns(np.ascontiguousarray(samples), self._shifts, self.gains)
        if self._taps is not None:
            corrected = filter_columns(corrected.view(np.float32), self._taps).view(np.complex64)
        return corrected


def _interpolators(fractions: Doubles, half_taps: int) -> Floats:
    """Hann-windowed sincs that advance by `fractions`, as [tap, antenna's I and Q]."""
    distance = np.arange(-half_taps, half_taps + 1)[:, None] - fractions
    taps = np.sinc(distance) * np.cos(np.pi / 2 * distance / (half_taps + 1)) ** 2
    interpolators: Floats = (taps / taps.sum(axis=0)).astype(np.float32).repeat(2, axis=1)
    return interpolators


def load_calibration(path: str | Path, config: Config) -> Calibration:
    stored = _read(Path(path))
    if len(stored.antennas) != config.array.antennas:
        raise ConfigError(
            f"array.calibration: {path} is for {len(stored.antennas)} antennas, "
            f"but array.antennas is {config.array.antennas}; calibrate again"
        )
    waveform = config.waveform
    if not same_rate(stored.sample_rate_hz, waveform.sample_rate_hz):
        _warn_stale(str(path), f"{stored.sample_rate_hz:.10g} samples/s")
    if isinstance(config.source, SoapySettings) and stored.center_frequency_hz not in (
        None,
        config.source.center_frequency_hz,
    ):
        _warn_stale(str(path), f"{stored.center_frequency_hz:.10g} Hz")
    gain_db, phase_deg, delays = np.array([msgspec.structs.astuple(a) for a in stored.antennas]).T
    gains = 10 ** (-gain_db / 20) * np.exp(-1j * np.radians(phase_deg))
    # The closer the carriers come to the band's edge, the longer an interpolator has to be. One
    # that is too short costs packets, while a fraction left over costs only a little sharpness.
    half_taps = max(_LEAST_HALF_TAPS, waveform.fft_size // max(1, waveform.guard_carriers))
    if half_taps > _MOST_HALF_TAPS:
        delays = np.rint(delays)
    return Calibration(gains.astype(np.complex64), delays, half_taps=half_taps)


def _read(path: Path) -> CalibrationFile:
    try:
        with path.open("rb") as file:
            text = decode_text(file.read(_MAX_FILE_BYTES))
        version = msgspec.json.decode(text, type=_Versioned).version
        if version == VERSION:
            # Not strict, because MATLAB and others write 1 as 1.0.
            return msgspec.json.decode(text, type=CalibrationFile, strict=False)
        problem = f"it has version {version:g}, and this release reads version {VERSION}"
    except OSError as error:
        problem = error.strerror or str(error)
    except (ValueError, RecursionError) as error:
        problem = str(error)
    raise ConfigError(
        f"array.calibration: cannot use {path}: {problem}\n`beamlock calibrate` makes such a file."
    )


@functools.cache  # several parts of a receiver load the same file
def _warn_stale(path: str, made_at: str) -> None:
    _log.warning(
        "%s was made at %s. The array has been retuned, so it may be stale: calibrate again",
        *(path, made_at),
    )
