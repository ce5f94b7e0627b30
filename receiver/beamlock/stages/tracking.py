"""Each user's phase and timing, followed through its data blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beamlock.config.schema import BITS_PER_SYMBOL, Modulation
from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy import tracking
from beamlock.phy.constellation import nearest_points
from beamlock.phy.grid import Allocation
from beamlock.phy.tracker import Tracker
from beamlock.stages.detection import Detection
from beamlock.stages.grid import Grid, checked, resource_grid


class Tracked(NamedTuple):
    """The first three are [user, data block, carrier]."""

    symbols: Samples
    """At rest on the constellation."""
    decisions: Samples
    """The mean of what was sent, turned as its block arrived: what `refit` trains on."""
    decision_variances: Floats
    cfos: Doubles
    """[user], refined by the turn from block to block."""
    evm: Doubles
    """[user]: the data symbols' rms distance from their nearest points."""


def track(
    grid: Grid,
    detection: Detection,
    modulation: Modulation | Sequence[Modulation],
    pilots: ArrayLike | None = None,
) -> Tracked:
    """`modulation` is one for all users or one each, scaled to a mean power of 1.

    `pilots` is 0 where there are data, and broadcasts to [user, data block, carrier].
    """
    equalized = checked(
        "symbols", detection.symbols, user=None, block=None, carrier=len(grid.carriers)
    )
    users, blocks, carriers = equalized.shape
    if np.shape(detection.noise_variances) != (users, carriers):
        raise ValueError(f"noise_variances must be [user={users}, carrier={carriers}]")
    checked("cfos", detection.cfos, user=users)
    names = [modulation] * users if isinstance(modulation, str) else list(modulation)
    if len(names) != users or not set(names) <= set(BITS_PER_SYMBOL):
        raise ValueError(f"modulation must be one, or {users}, of {', '.join(BITS_PER_SYMBOL)}")
    known = np.zeros_like(equalized)
    try:
        known[:] = 0 if pilots is None else pilots
    except ValueError:
        raise ValueError(f"pilots must broadcast to {equalized.shape}") from None

    symbols, means = np.zeros_like(known), np.zeros_like(known)
    variances, frame_grid = np.zeros(known.shape, np.float32), resource_grid(grid, blocks)
    cfos, evm = np.array(detection.cfos, np.float64), np.full(users, np.nan)
    for user in np.flatnonzero(equalized.any(axis=(1, 2))):
        bits = BITS_PER_SYMBOL[names[user]]
        own_known = np.pad(known[user], ((1, 0), (0, 0)))
        tracker = Tracker(frame_grid, Allocation(own_known, own_known == 0, bits))
        own = tracker(equalized[user], detection.noise_variances[user], cfos[user])
        own_means, own_variances = tracker.decisions(own.symbols, own.carriers)
        tracking.rotate(own_means, own.carriers, own.path)
        symbols[user], means[user] = own.symbols[:, :carriers], own_means[:, :carriers]
        variances[user], cfos[user] = own_variances[:, :carriers], own.cfo
        data = symbols[user][known[user] == 0]
        evm[user] = np.sqrt(np.mean(np.abs(data - nearest_points(data, bits)) ** 2))
    return Tracked(symbols, means, variances, cfos, evm)
