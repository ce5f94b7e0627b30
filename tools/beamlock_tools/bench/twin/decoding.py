"""Phase tracking, soft bits and Viterbi decoding, for several users at once."""

import math

import numpy as np

from beamlock.coding.convolutional import GENERATORS, TAIL_BITS
from beamlock.dtypes import Bits, Doubles, Floats, Samples
from beamlock.phy.constellation import half_spacing, nearest_points
from beamlock.standards.native.methods.reference.sync import power

# The variance of the turn that one block foretells, over that of a phase; as in the tuned tracker.
_TURN_VARIANCE_RATIO = 40
_WANDER_RAD2 = math.radians(2.5) ** 2


def track(
    symbols: Samples, weights: Floats, pilots: Samples, bits: int, turns_rad: Doubles
) -> tuple[Samples, Doubles]:
    """Undo each user's turn from block to block; return the symbols and that turn.

    `symbols` and `pilots` are [user, block, carrier], with pilots 0 on data carriers. A Kalman
    filter follows the phase on decisions, and a line is then fitted to its measurements.
    """
    users, blocks, _ = symbols.shape
    variance = 1 / (2 * weights.sum(axis=1, dtype=float))
    measured = np.zeros((1 + blocks, users))
    phase, rate = np.zeros(users), turns_rad
    phase_variance, cross, rate_variance = (
        variance,
        0 * variance,
        _TURN_VARIANCE_RATIO * variance + _WANDER_RAD2,
    )
    is_pilot = pilots[0, 0] != 0
    for block in range(blocks):
        phase = phase + rate
        phase_variance, cross = (
            phase_variance + 2 * cross + rate_variance + _WANDER_RAD2,
            cross + rate_variance,
        )
        turned = symbols[:, block] * np.exp(-1j * phase).astype(np.complex64)[:, None]
        decided = np.where(is_pilot, pilots[:, block], nearest_points(turned, bits))
        surprise = np.angle(np.vecdot(decided, turned * weights))
        measured[1 + block] = phase + surprise
        gain, rate_gain = (
            phase_variance / (phase_variance + variance),
            cross / (phase_variance + variance),
        )
        phase, rate = phase + gain * surprise, rate + rate_gain * surprise
        phase_variance, cross, rate_variance = (
            phase_variance * (1 - gain),
            cross * (1 - gain),
            rate_variance - rate_gain * cross,
        )
    times = np.arange(1 + blocks) - blocks / 2
    rate = times @ measured / (times @ times)
    line = measured.mean(axis=0)[:, None] + rate[:, None] * times[1:]
    symbols = symbols * np.exp(-1j * line).astype(np.complex64)[..., None]
    decided = np.where(is_pilot, pilots, nearest_points(symbols, bits))
    matched = np.vecdot(decided, symbols * weights[:, None]).real.sum(axis=1)
    gain = matched / (power(decided) * weights[:, None]).sum(axis=(1, 2))
    return symbols / gain[:, None, None], rate


def soft_bits(symbols: Samples, weights: Floats, bits: int) -> Floats:
    """[user, bit] in the order sent, from [user, block, data carrier]. Positive means 1."""
    axes = np.stack([symbols.real, symbols.imag], axis=-1)
    planes = [axes]
    for fold in reversed(range(1, bits // 2)):
        planes.append(half_spacing(bits) * 2**fold - np.abs(planes[-1]))
    soft: Floats = np.stack(planes, axis=-1) * weights[:, None, :, None, None]
    return soft.reshape(len(symbols), -1)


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
