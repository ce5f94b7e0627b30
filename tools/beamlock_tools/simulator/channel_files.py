"""Channels from files: ray-traced paths, 3GPP clustered delay lines and measured responses."""

import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from beamlock import Config
from beamlock.dtypes import Doubles, Samples
from beamlock_drivers.source import InputError
from beamlock_drivers.text import decode_text
from beamlock_tools.simulator.channels import (
    ChannelModel,
    Paths,
    Place,
    Rays,
    bearing_of,
    normalized,
    paths_of,
    phasors,
    sum_waves,
)
from beamlock_tools.simulator.delay import REACH_SAMPLES

# 3GPP TR 38.901, table 7.5-3: the rays of a cluster, in units of its angular spread.
_RAY_OFFSETS = np.outer(
    (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551), (1, -1)
).ravel()
_CDL_DELAY_SPREAD_S = 100e-9
# A measured response is centred on delay 0, so half of it comes early.
_MEASURED_DELAY_SAMPLES = 4


@dataclass(frozen=True)
class TracedRays:
    """Each draw takes the paths of a random place, without those that come too late.

    `places` is [place, path, 5]: phase (°), delay (s), power (dBm), azimuth (°), zenith (°).
    NaN marks no path.
    """

    places: Doubles

    def draw(self, rng: np.random.Generator, config: Config, place: Place) -> Paths:
        paths = self.places[rng.integers(len(self.places))]
        paths = paths[np.isfinite(paths).all(axis=1)]
        delays = (paths[:, 1] - paths[:, 1].min()) * config.waveform.sample_rate_hz
        in_time = delays <= place.room_samples
        phase_deg, _, power_dbm, azimuth_deg, zenith_deg = paths[in_time].T
        amplitudes = 10 ** ((power_dbm - power_dbm.max()) / 20)
        gains = phasors(np.radians(phase_deg)) * amplitudes.astype(np.float32)
        rays = Rays(delays[in_time], gains, azimuth_deg, 90 - zenith_deg)
        return paths_of(rays, config, int(power_dbm.argmax()))


class ClusteredDelayLine(msgspec.Struct, frozen=True):
    """A CDL table, turned so that its strongest cluster's azimuth is the sender's angle.

    The rms delay spread is 100 ns, or less if the last cluster would come too late.
    """

    delays: list[float]
    powers_db: list[float] = msgspec.field(name="powers")
    azimuths_deg: list[float] = msgspec.field(name="aod")
    zeniths_deg: list[float] = msgspec.field(name="zod")
    azimuth_spread_deg: float = msgspec.field(name="cASD")
    zenith_spread_deg: float = msgspec.field(name="cZSD")
    line_of_sight: int = msgspec.field(name="los", default=0)

    def __post_init__(self) -> None:
        columns = (self.delays, self.powers_db, self.azimuths_deg, self.zeniths_deg)
        if not self.delays or len(set(map(len, columns))) > 1:
            raise ValueError("delays, powers, aod and zod must be equally long, and not empty")

    def draw(self, rng: np.random.Generator, config: Config, place: Place) -> Paths:
        offsets = np.tile(_RAY_OFFSETS, (len(self.delays), 1))
        amplitudes = np.outer(10 ** (np.array(self.powers_db) / 20), np.ones_like(_RAY_OFFSETS))
        if self.line_of_sight:
            offsets[0], amplitudes[0, 1:] = 0, 0
            amplitudes[0, 0] *= math.sqrt(_RAY_OFFSETS.size)
        turn_deg = place.doa_deg - self.azimuths_deg[np.argmax(self.powers_db)]
        azimuths = np.c_[self.azimuths_deg] + turn_deg + self.azimuth_spread_deg * offsets
        zeniths = np.c_[self.zeniths_deg] + self.zenith_spread_deg * rng.permuted(offsets, axis=1)
        phases = 2 * np.pi * rng.random(offsets.size).reshape(offsets.shape)
        gains = phasors(phases) * amplitudes.astype(np.float32)
        delays = np.array(self.delays) * _CDL_DELAY_SPREAD_S * config.waveform.sample_rate_hz
        if delays.max() > place.room_samples:
            delays *= place.room_samples / delays.max()
        waves = sum_waves(gains, azimuths, 90 - zeniths + place.elevation_deg, config)
        doa_deg = bearing_of(place.doa_deg, place.elevation_deg, config)[0]
        return normalized(Paths(delays, waves[None], doa_deg))


@dataclass(frozen=True)
class MeasuredResponses:
    """The k-th sender takes a random snapshot of the k-th user.

    `responses` is [user, snapshot, antenna, carrier], carriers ascending. They are laid over the
    whole sampled band, so delays keep their size in samples, not in seconds.
    """

    responses: Samples

    def draw(self, rng: np.random.Generator, config: Config, place: Place) -> Paths:
        users, snapshots, antennas, carriers = self.responses.shape
        if place.index >= users or config.array.antennas > antennas:
            raise InputError(
                f"the measured channel has {users} users and {antennas} antennas; "
                "use no more users, and no larger array.antennas"
            )
        response = self.responses[place.index, rng.integers(snapshots), : config.array.antennas]
        taps = np.fft.ifft(np.fft.ifftshift(response, axes=1)).T.astype(np.complex64)
        delays = np.fft.fftfreq(carriers, 1 / carriers).round()
        kept = np.abs(delays) <= REACH_SAMPLES
        centre = min(_MEASURED_DELAY_SAMPLES, place.room_samples // 2)
        return normalized(Paths(delays[kept] + centre, taps[None, kept], None))


def load_channel(path: Path, array: str | None = None) -> ChannelModel:
    """Read a CDL table (.json), or paths or responses (.npz); `array` picks one of several."""
    try:
        if path.suffix.lower() == ".json":
            return msgspec.json.decode(decode_text(path.read_bytes()), type=ClusteredDelayLine)
        if path.stat() and not zipfile.is_zipfile(path):
            raise ValueError("it is neither a .npz archive nor a .json table")
        with np.load(path, allow_pickle=False) as archive:
            name = array or next(iter(archive), "")
            if name not in archive:
                raise ValueError(f"it has no array {name!r}, only {sorted(archive)}")
            return _from_array(np.asarray(archive[name]))
    except OSError as error:
        raise InputError(f"cannot read the channel file {path}: {error.strerror}") from None
    except (ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is no channel file: {error}") from None


def _from_array(values: NDArray[Any]) -> ChannelModel:
    if values.ndim == 4 and values.size and values.dtype.kind == "c":
        if not np.isfinite(values).all() or not values.any(axis=(2, 3)).all():
            raise ValueError("a response is all zeros, or not finite")
        return MeasuredResponses(values.astype(np.complex64))
    if values.ndim == 3 and values.shape[2] == 5 and values.dtype.kind == "f":
        reached = np.isfinite(values).all(axis=2).any(axis=1)
        if not reached.any():
            raise ValueError("no place has a path")
        return TracedRays(values[reached].astype(np.float64))
    raise ValueError(
        f"its array is {values.dtype} {list(values.shape)}, but paths are real [place, path, 5] "
        "and responses complex [user, snapshot, antenna, carrier]"
    )
