"""Which antennas have I and Q the other way round from the rest."""

import numpy as np

from beamlock.dtypes import Samples
from beamlock_tools.doctor.excerpt import window_powers

_WINDOW = 256  # shorter than most frames, so that the channel holds within it
_MOST_PRODUCTS = 1 << 26  # instants × antennas²
_MOST_WINDOWS = 256
_SURE_Z = 6.0  # chance gets there once in 1e9 antennas


def mirrored_antennas(samples: Samples) -> tuple[int, ...]:
    """One of the two groups, or none if all are alike. Only decoding tells which one is wrong.

    Two antennas that hear one signal correlate as E[a·b*]. If one is mirrored, as E[a·b] instead.
    """
    antennas = samples.shape[1]
    count = int(np.clip(_MOST_PRODUCTS // (_WINDOW * antennas**2), 2, _MOST_WINDOWS))
    loudest = np.argsort(-window_powers(samples, _WINDOW).sum(axis=1))[:count]
    if antennas < 2 or not loudest.size:
        return ()
    windows = samples[loudest[:, None] * _WINDOW + np.arange(_WINDOW)]
    windows -= windows.mean(axis=1, keepdims=True)
    windows /= np.linalg.norm(windows, axis=1, keepdims=True) + np.float32(1e-20)
    rows = windows.swapaxes(1, 2)
    alike, mirrored = np.abs(rows @ windows.conj()) ** 2, np.abs(rows @ windows) ** 2
    evidence = (alike - mirrored).sum(axis=0)
    np.fill_diagonal(evidence, 0)
    sides = np.where(np.linalg.eigh(evidence)[1][:, -1] < 0, -1, 1)
    sides *= 1 if sides.sum() >= 0 else -1
    # The smaller of the two is chance alone, and so shows how far chance goes.
    chance = np.minimum(alike, mirrored).mean() * 2 * np.sqrt(2 * loudest.size)
    against = -evidence[:, sides > 0].sum(axis=1) / np.sqrt(np.sum(sides > 0))
    return tuple(np.flatnonzero((sides < 0) & (against > _SURE_Z * chance)).tolist())
