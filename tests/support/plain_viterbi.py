"""Viterbi's algorithm in plain NumPy, for several packets at once."""

import numpy as np

from beamlock.coding.convolutional import GENERATORS, TAIL_BITS
from beamlock.dtypes import Bits, Floats


def _branch_signs() -> Floats:
    """[output, oldest bit · 64 + new state]: ±1 for each register's two outputs."""
    taps = [int(f"{generator:07b}"[::-1], 2) for generator in GENERATORS]
    parities = [[(register & tap).bit_count() % 2 for register in range(128)] for tap in taps]
    return 2 * np.array(parities, np.float32) - 1


_SIGNS = _branch_signs()


def viterbi(soft: Floats, packet_bytes: int) -> Bits:
    """[user, byte] from [user, coded bit]. Each step is two calls for all states and users."""
    users, steps = len(soft), 8 * packet_bytes + TAIL_BITS
    pairs = soft[:, : 2 * steps].reshape(users, steps, 2).transpose(1, 0, 2).reshape(-1, 2)
    paths = (pairs @ _SIGNS).reshape(steps, users, 2, 64)
    metrics = np.full((users, 64), -1e30, np.float32)
    metrics[:, 0] = 0
    before = metrics.reshape(users, 2, 32, 1)
    for step, low, high in zip(
        paths.reshape(steps, users, 2, 32, 2), paths[:, :, 0], paths[:, :, 1], strict=True
    ):
        step += before
        np.maximum(low, high, out=metrics)
    decoded = np.empty((users, steps), np.uint8)
    for user in range(users):
        oldest = (paths[:, user, 1] > paths[:, user, 0]).tobytes()
        state, states = 0, []
        for row in range(64 * (steps - 1), -1, -64):
            states.append(state)
            state = state >> 1 | oldest[row + state] << 5
        decoded[user] = states[::-1]
    return np.packbits(decoded[:, :-TAIL_BITS] & 1, axis=1)
