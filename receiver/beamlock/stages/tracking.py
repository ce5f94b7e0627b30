"""Each user's phase and timing, followed through its data blocks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beamlock.config.schema import BITS_PER_SYMBOL, Modulation
from beamlock.decoding import tracking
from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import vectors_for
from beamlock.stages.detection import Detection
from beamlock.stages.grid import Grid, checked
from beamlock.waveform.constellation import half_spacing, nearest_points

# Two cheap crystals, each off by 20 ppm.
_CLOCK_ERROR = 40e-6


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

    `pilots` is 0 on the data carriers, and broadcasts to [user, data block, carrier].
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
    known = np.zeros((users, blocks, vectors_for(carriers) * LANES), np.complex64)
    try:
        known[..., :carriers] = 0 if pilots is None else pilots
    except ValueError:
        raise ValueError(f"pilots must broadcast to {equalized.shape}") from None
    if np.any((known != 0) != (known[:, :1] != 0)):
        raise ValueError("pilots must lie on the same carriers in every block")

    turn_per_cfo = math.tau * (grid.fft_size + grid.cyclic_prefix) / grid.fft_size
    symbols, means, variances = (
        np.zeros_like(known),
        np.zeros_like(known),
        np.zeros(known.shape, np.float32),
    )
    cfos, evm = np.array(detection.cfos, np.float64), np.full(users, np.nan)
    for user in np.flatnonzero(equalized.any(axis=(1, 2))):
        bits, is_data = BITS_PER_SYMBOL[names[user]], known[user, 0, :carriers] == 0
        step = half_spacing(bits)
        top = step * (2 ** (bits // 2) - 1)
        table = np.zeros((4, known.shape[2]), np.float32)
        table[tracking.NUMBER, :carriers], table[tracking.IS_DATA, :carriers] = (
            grid.carriers,
            is_data,
        )
        noise = np.ascontiguousarray(detection.noise_variances[user], np.float32)
        symbols[user], table, path, turn_rad, _, _ = tracking.follow(
            equalized[user],
            noise,
            known[user],
            table,
            step,
            top,
            cfos[user] * turn_per_cfo,
            _CLOCK_ERROR * turn_per_cfo,
        )
        tracking.soft_decisions(
            symbols[user], known[user], table, step, top, means[user], variances[user]
        )
        tracking.rotate(means[user], table, path)
        data = symbols[user, :, :carriers][:, is_data]
        cfos[user] = turn_rad / turn_per_cfo
        evm[user] = np.sqrt(np.mean(np.abs(data - nearest_points(data, bits)) ** 2))
    return Tracked(
        symbols[..., :carriers], means[..., :carriers], variances[..., :carriers], cfos, evm
    )
