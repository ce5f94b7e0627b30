"""Each antenna's gain, phase and delay, from one user in line of sight at a known angle.

The model of frame f's response on carrier s at antenna m is one path:

    H[f, s, m] = c[f] · g[m] · a[m] · exp(−j·2π·(s + cfo[f])·(τ[f] + d[m]) / N)

where a is the wave from the user's place. It is fitted by least squares, in turns for the
frames (c, τ) and the antennas (g, d).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamlock import Config
from beamlock.antennas.calibration import MAX_DELAY_SAMPLES, AntennaErrors, Errors
from beamlock.antennas.shapes import stated_shape
from beamlock.antennas.tracking import LEAST_HEARD_SNR
from beamlock.dtypes import Doubles, Indices, Samples
from beamlock.standards.native.layout import Layout
from beamlock_drivers.source import InputError
from beamlock_tools.lab.alignment import advance, whole_sample_lags
from beamlock_tools.lab.sounding import FrameResponse, sound

_Complex = NDArray[np.complex128]

ENOUGH_FRAMES = 64
_MAX_RESPONSE_VALUES = 1 << 23
_OVERSAMPLING = 8
_TURNS = 3
_HARMLESS_DELAY_SAMPLES = 0.03  # 5° at the band's edge


class Band(NamedTuple):
    carriers: Indices
    """The signed number of each active one."""
    fft_size: int


@dataclass(frozen=True)
class ArrayEstimate:
    antennas: list[AntennaErrors]
    dead: list[int]
    """These do not hear the user, and are left uncorrected."""
    frames: int
    fit: float
    """The share of the user's power, noise aside, that one path explains."""
    snr_db: float
    """On the active carriers, at the median antenna."""
    phase_error_deg: float
    """What the noise leaves at the median antenna, rms."""


def estimate_calibration(
    segments: Iterable[Samples],
    config: Config,
    user: int,
    doa_deg: float,
    elevation_deg: float = 0.0,
) -> ArrayEstimate:
    """`segments` are gap-free arrays [instant, antenna]. It reads only as many as it needs."""
    soundings, lags = _collect(segments, config, user)
    wave = stated_shape(config.array).wave(doa_deg, elevation_deg)
    band = Band(Layout(config.waveform).carriers, config.waveform.fft_size)
    return fit_antennas(soundings, band, wave, Errors(np.ones_like(wave), lags.astype(float)))


def frames_wanted(config: Config) -> int:
    affordable = _MAX_RESPONSE_VALUES // (config.waveform.fft_size * config.array.antennas)
    return min(ENOUGH_FRAMES, affordable)


def fit_antennas(
    soundings: list[FrameResponse],
    band: Band,
    wave: Samples,
    undone: Errors,
    least_noise: float = 0.0,
) -> ArrayEstimate:
    """`undone` has been taken out of the soundings already, and is part of the result.

    Smoothed responses hide their noise: `least_noise` is what a carrier had before that.
    """
    size = band.fft_size
    responses = np.stack([sounding.response for sounding in soundings]).astype(np.complex128)
    cfos = np.array([sounding.cfo for sounding in soundings])
    turns = -2j * np.pi * (band.carriers + cfos[:, None]) / size  # a sample of delay, [f, s]
    noise = _noise_powers(responses, band)
    power = np.mean(np.abs(responses) ** 2, axis=(0, 1))

    gains = (np.arange(power.size) == np.argmax(power / noise)).astype(np.complex128)
    delays = np.zeros(power.size)
    for _ in range(_TURNS):
        weights = (gains / noise * np.exp(turns[..., None] * delays)).conj()
        beams = np.sum(responses * weights, axis=2)
        paths = np.exp(turns * _strongest_delays(beams, band)[:, None])
        paths *= np.mean(beams * paths.conj(), axis=1, keepdims=True)
        paths /= np.sqrt(np.mean(np.abs(paths) ** 2))
        matched = responses * paths.conj()[..., None]
        delays = _strongest_delays(matched.mean(axis=0).T, band)
        gains = np.mean(matched * np.exp(-turns[..., None] * delays), axis=(0, 1))

    # Measured again without the path, whose skirts would pass for noise.
    path = paths[..., None] * gains * np.exp(turns[..., None] * delays)
    noise = np.maximum(_noise_powers(responses - path, band), 1e-9 * power.mean())
    looks = turns.size
    snr = np.abs(gains) ** 2 / np.maximum(noise, least_noise)
    alive = snr * looks > LEAST_HEARD_SNR
    if not alive.any():
        raise InputError("the user is too weak to calibrate on: raise its power")
    fit = np.sum(np.abs(gains[alive]) ** 2) / np.sum((power - noise)[alive])

    # A fraction of a sample costs the receiver a filter, so keep only those that are real.
    gains, delays = gains * undone.gains / wave, delays + undone.delay_samples
    delays -= np.median(delays[alive])
    spread = 2 * np.pi * band.carriers.std() / size
    doubt = 1 / (spread * np.sqrt(2 * looks * np.maximum(snr, 1e-12)))
    whole = np.rint(delays)
    if np.all((np.abs(delays - whole) < np.maximum(_HARMLESS_DELAY_SAMPLES, 4.5 * doubt))[alive]):
        delays = whole
    typical_snr = float(np.median(snr[alive]))
    return ArrayEstimate(
        antennas=_relative_errors(gains, delays, alive),
        dead=np.flatnonzero(~alive).tolist(),
        frames=len(soundings),
        fit=float(np.clip(fit, 0, 1)),
        snr_db=float(10 * np.log10(typical_snr)),
        phase_error_deg=float(np.degrees((2 * looks * typical_snr) ** -0.5)),
    )


def _collect(
    segments: Iterable[Samples], config: Config, user: int
) -> tuple[list[FrameResponse], Indices]:
    """The soundings, and the whole samples by which the antennas were advanced for them."""
    # Repeated frames look alike, so a lag of half a frame or more would be ambiguous.
    max_lag = min(config.waveform.frame_samples // 2, MAX_DELAY_SAMPLES // 2)
    wanted = frames_wanted(config)
    soundings: list[FrameResponse] = []
    lags = np.zeros(config.array.antennas, np.int64)
    for segment in segments:
        samples = np.nan_to_num(segment, posinf=0, neginf=0)
        samples -= samples.mean(axis=0)
        if not soundings:
            lags = whole_sample_lags(samples, max_lag)
        aligned = advance(samples, lags)[max(0, -lags.min()) : len(samples) - max(0, lags.max())]
        soundings += sound(aligned, config, user)
        if len(soundings) >= wanted:
            break
    if not soundings:
        raise InputError(
            f"user {user} is not heard on one dominant path. If `beamlock decode` hears it, put it "
            "in line of sight (in the simulator: --taps 1 --spread-deg 0).\n"
            f"If not, check its id and its CFO against sync.max_cfo = {config.sync.max_cfo:g}, "
            "or raise its power"
        )
    return soundings[:wanted], lags


def _strongest_delays(responses: _Complex, band: Band) -> Doubles:
    """The delay of the strongest path in each row of [row, active carrier], in samples."""
    length = _OVERSAMPLING * band.fft_size
    padded = np.zeros((len(responses), length), np.complex128)
    padded[:, band.carriers] = responses
    profile = np.abs(np.fft.ifft(padded))
    peaks = profile.argmax(axis=1)
    rows = np.arange(len(profile))
    before, top, after = (profile[rows, (peaks + step) % length] for step in (-1, 0, 1))
    vertex = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-300)
    delays: Doubles = ((peaks + length // 2) % length - length // 2 + vertex) / _OVERSAMPLING
    return delays


def _noise_powers(responses: _Complex, band: Band) -> Doubles:
    """Each antenna's noise on a carrier. Paths fill few delays, so the median delay is noise."""
    window = np.hanning(band.carriers.size + 2)[1:-1]
    padded = np.zeros((len(responses), band.fft_size, responses.shape[2]), np.complex128)
    padded[:, band.carriers] = responses * window[:, None]
    profile = np.abs(np.fft.ifft(padded, axis=1, norm="forward")) ** 2
    noise = np.median(profile, axis=(0, 1)) / (np.log(2) * np.sum(window**2))
    floored: Doubles = np.maximum(noise, 1e-9 * np.mean(np.abs(responses) ** 2) + 1e-300)
    return floored


def _relative_errors(
    gains: _Complex, delays: Doubles, alive: NDArray[np.bool_]
) -> list[AntennaErrors]:
    """Against the median gain and the first live antenna's phase."""
    gains = gains / (np.median(np.abs(gains[alive])) * np.exp(1j * np.angle(gains[alive][0])))
    gains, delays = np.where(alive, gains, 1), np.where(alive, delays, 0)
    columns = (20 * np.log10(np.abs(gains)), np.angle(gains, deg=True), delays)
    return [AntennaErrors(*row) for row in (np.round(columns, 3).T + 0.0).tolist()]
