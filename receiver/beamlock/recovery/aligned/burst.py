"""A stranger's burst, taken out by where it comes from."""

import numpy as np

from beamlock.dtypes import Samples

# A direction is the stranger's if the burst makes it louder than chance would, by this factor.
_LOUDER = 1.5
# Keeps a covariance invertible with a dead antenna, relative to the mean power.
_LOADING = 1e-6


def without_burst(frame: Samples, stretch: slice) -> Samples | None:
    """`frame[instant, antenna]`, with what is extra on the louder side of `stretch` filtered out.

    There it is y·R_loud⁻¹·R_quiet, kept to the directions that grew louder. That passes the users
    unchanged, so their channels hold for the whole frame. None if all directions grew, or none.
    """
    is_loud = np.zeros(len(frame), np.bool_)
    is_loud[stretch] = True
    powers = (frame.real**2 + frame.imag**2).sum(axis=1)
    if powers[is_loud].mean() < powers[~is_loud].mean():
        is_loud = ~is_loud
    loud, quiet = frame[is_loud].astype(np.complex128), frame[~is_loud].astype(np.complex128)
    antennas = frame.shape[1]
    if len(quiet) < 2 * antennas or not powers.any():
        return None
    loading = _LOADING * powers.mean() / antennas * np.eye(antennas)
    root = np.linalg.cholesky(quiet.conj().T @ quiet / len(quiet) + loading).conj().T
    white = loud @ np.linalg.inv(root)
    growths, directions = np.linalg.eigh(white.conj().T @ white / len(white))
    # The edge of the Marchenko-Pastur law, for the samples of each side.
    chance = ((1 + (antennas / len(loud)) ** 0.5) / (1 - (antennas / len(quiet)) ** 0.5)) ** 2
    grew = growths > _LOUDER * chance
    if grew.all() or not grew.any():
        return None
    extra = white @ directions[:, grew] * (1 - 1 / growths[grew])
    mended = frame.copy()
    mended[is_loud] -= extra @ (directions[:, grew].conj().T @ root)
    return mended
