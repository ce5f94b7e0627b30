"""What the first path's angle is compared with, on a line: MUSIC, and the Cramér-Rao bound."""

import math

import numpy as np

from beamlock import Config
from beamlock.antennas.angles.paths import first_of
from beamlock.antennas.steering import steering_vectors, unit_vectors
from beamlock.dtypes import Samples
from beamlock_tools.simulator.channels import Rays

_GRID_DEG = np.arange(0, 180.01, 0.05)
# An eigenvalue counts as a source if it is this far above the median one, and within 20 dB of the
# largest.
_OVER_MEDIAN, _LEAST_SHARE = 3.0, 0.01


def first_ray(rays: Rays) -> int:
    return first_of(rays.delay_samples, np.abs(rays.gains).astype(float) ** 2)


def music_doa_deg(channel: Samples, spacing_wavelengths: float) -> float:
    """The strongest of MUSIC's peaks, with the carriers of [carrier, antenna] as snapshots.

    MUSIC knows no delays, so this is its best guess at the first path.
    """
    covariance = channel.T.astype(complex) @ channel.conj()
    covariance += covariance[::-1, ::-1].conj()  # forward and backward, against coherent echoes
    powers, vectors = np.linalg.eigh(covariance)
    floor = max(_OVER_MEDIAN * powers[(powers.size - 1) // 2], _LEAST_SHARE * powers[-1])
    sources = max(int(np.count_nonzero(powers > floor)), 1)
    waves = steering_vectors(_GRID_DEG, powers.size, spacing_wavelengths)
    nulls = np.linalg.norm(waves @ vectors[:, :-sources].conj(), axis=1)
    padded = np.pad(nulls, 1, constant_values=np.inf)
    dips = np.flatnonzero((nulls < padded[:-2]) & (nulls <= padded[2:]))
    peaks = dips[nulls[dips].argsort()[:sources]]
    amplitudes = np.linalg.lstsq(waves[peaks].T, channel.T, rcond=None)[0]
    return float(_GRID_DEG[peaks[np.linalg.norm(amplitudes, axis=1).argmax()]])


def angle_bound_deg(rays: Rays, config: Config, snr_db: float) -> float:
    """The least deviation of the first ray's angle, from a whole frame of known symbols.

    The other rays are taken as known too, so no unbiased estimator can do better.
    """
    waveform, array = config.waveform, config.array
    first = first_ray(rays)
    cosine = unit_vectors(rays.azimuth_deg[first], rays.elevation_deg[first])[0]
    snr = 10 ** (snr_db / 10) * abs(rays.gains[first]) ** 2
    looks = waveform.fft_size * (1 + waveform.data_blocks) * array.antennas
    slope = math.tau * array.spacing_wavelengths * np.arange(array.antennas).std()
    return math.degrees(1 / (slope * math.sqrt(2 * looks * snr * max(1 - cosine**2, 1e-12))))
