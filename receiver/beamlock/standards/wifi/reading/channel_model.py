"""What an 802.11 channel may look like.

The basis is the eigenvectors of the carriers' covariance under a decaying delay profile, so it
runs from short delays to long ones.
"""

from functools import cache

import numpy as np

from beamlock.phy.spatial.single_user import ChannelPrior
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, NUMBERS, Carriers

MOST_BEAMS = 16
"""Few instants cannot fill a larger covariance."""
# Narrower bands null better, and have fewer snapshots for their covariance.
_BANDS = 8
# The profile only orders the basis. It starts early because of senders' cyclic shifts and filters.
_DELAYS = np.arange(-6, 24, 0.25)
_PROFILE = np.exp(-np.where(_DELAYS < 0, -2 * _DELAYS, _DELAYS / 3))


@cache
def channel_model(carriers: Carriers) -> ChannelPrior:
    paths = np.exp(-2j * np.pi * np.outer(NUMBERS[carriers.active], _DELAYS) / FFT_SIZE)
    basis = np.zeros((carriers.active.size, FFT_SIZE), np.complex64)
    basis[:, carriers.active] = np.linalg.svd(paths * _PROFILE**0.5)[0].T
    return ChannelPrior(basis, _BANDS, MOST_BEAMS)
