"""Kernels that follow one user's phase and timing from block to block, with carriers in lanes.

Block i is turned by exp(j·(θᵢ + τᵢ·s)) on carrier s. θ drifts with the CFO left over and
wanders with the oscillators; τ drifts with the sample clock. Each is a line plus a random walk.
"""

import math

import numpy as np

from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import (
    LANES,
    Lanes,
    conj,
    dot,
    imag,
    join,
    larger,
    nearest,
    power,
    real,
    smaller,
)
from beamlock.simd.maths import phasor
from beamlock.simd.memory import broadcast, load, store, total

# Rows of `carriers`, the table that describes each active carrier. Padding has weight 0.
NUMBER, IS_DATA, WEIGHT, ERROR = range(4)

# The forward pass expects this much wander in a block. The smoother then picks what it finds.
_WANDER_RAD2 = math.radians(2.5) ** 2
_WANDER_CHOICES = (0.0, 0.02, 0.15, 0.6, 2.5, 10.0)
# Decisions at low SNR say less than their count suggests, but never nothing.
_LEAST_INFORMATION = 0.2
# Keep weights finite on a clean signal and on an empty carrier.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 1e3


@kernel
def _level(x: Lanes, step: float, top: float) -> Lanes:
    return larger(smaller(nearest((x - step) * (0.5 / step)) * (2 * step) + step, top), -top)


@kernel
def _slice_axis(x: Lanes, sharpness: Lanes, step: float, top: float) -> tuple[Lanes, Lanes]:
    """Mean and variance of the level behind `x`, from its two nearest levels."""
    boundary = larger(smaller(nearest(x * (0.5 / step)) * (2 * step), top - step), step - top)
    z = larger(smaller((x - boundary) * sharpness, 3), -3)
    tanh = z * (27 + z * z) / (27 + 9 * z * z)
    return boundary + tanh * step, (1 - tanh * tanh) * (step * step)


@kernel
def _decide(
    y: Lanes, weight: Lanes, is_data: Lanes, pilot: Lanes, step: float, top: float
) -> tuple[Lanes, Lanes]:
    """The soft decision, and its variances as the two parts of a complex number."""
    in_phase, in_phase_doubt = _slice_axis(real(y), weight * (2 * step), step, top)
    quadrature, quadrature_doubt = _slice_axis(imag(y), weight * (2 * step), step, top)
    doubt = join(in_phase_doubt, quadrature_doubt)
    return join(in_phase, quadrature) * is_data + pilot, doubt * is_data


@kernel
def _measure(
    symbols: Samples,
    pilots: Samples,
    block: int,
    carriers: Floats,
    phase: float,
    slope: float,
    phase_doubt: float,
    use_data: float,
    step: float,
    top: float,
) -> tuple[float, float, float, float]:
    """A Newton step on one block's likelihood: the phase and slope errors, and their variances."""
    pull = lever_pull = full = lever_full = lost = misfit = count = broadcast(1e-12)
    for at in range(0, carriers.shape[1], LANES):
        number, weight = load(carriers, NUMBER, at), load(carriers, WEIGHT, at)
        is_data = load(carriers, IS_DATA, at)
        y = load(symbols, block, at) * phasor(-phase - number * slope)
        wary = weight / (1 + weight * phase_doubt)
        mean, doubt = _decide(y, wary, is_data * use_data, load(pilots, block, at), step, top)
        weight *= 1 - is_data * (1 - use_data)
        turn = conj(mean) * y * (2 * weight)
        pull += imag(turn)
        lever_pull += imag(turn) * number
        full += real(turn)
        lever_full += real(turn) * number * number
        sideways = real(doubt) * imag(y) * imag(y) + imag(doubt) * real(y) * real(y)
        lost += sideways * (4 * weight * wary)
        misfit += power(y - mean) * weight
        count += smaller(weight * 1e6, 1)
    kept = max(1 - total(lost) / total(full), _LEAST_INFORMATION)
    information, lever = abs(total(full)) * kept, abs(total(lever_full)) * kept + 1e-6
    # Where the model's noise is too hopeful, the misfit says by how much.
    excess = max(total(misfit) / total(count), 1.0)
    return (
        total(pull) / information,
        total(lever_pull) / lever,
        excess / information,
        excess / lever,
    )


@kernel
def _predict(state: Doubles, wander: float) -> None:
    """One block on. `state` is value, rate, and their covariance's three entries."""
    state[0] += state[1]
    state[2] += 2 * state[3] + state[4] + wander
    state[3] += state[4]


@kernel
def _update(state: Doubles, value: float, variance: float) -> tuple[float, float]:
    """A Kalman update. Returns the measurement's squared surprise over its variance, and that."""
    surprise, spread_ = value - state[0], state[2] + variance
    gain, rate_gain = state[2] / spread_, state[3] / spread_
    state[0] += gain * surprise
    state[1] += rate_gain * surprise
    state[4] -= rate_gain * state[3]
    state[2] *= 1 - gain
    state[3] *= 1 - gain
    return surprise * surprise / spread_, spread_


@kernel
def _start(state: Doubles, variance: float, rate: float, rate_variance: float) -> None:
    state[0], state[1], state[2], state[3], state[4] = 0.0, rate, variance, 0.0, rate_variance


@kernel
def _smooth(
    values: Doubles, variances: Doubles, rate: float, rate_variance: float, wander: float
) -> float:
    """Replace measurements by a line plus the likeliest amount of wander; return its rate."""
    state = np.empty(5)
    best_cost, best_wander, best_rate = math.inf, 0.0, rate
    for choice in _WANDER_CHOICES:
        _start(state, variances[0], rate, rate_variance + choice * wander)
        # The cost is −2·log likelihood. Logarithms are dear, so one serves eight blocks.
        cost, product = 0.0 if choice == 0 else 2.0, 1.0
        for i in range(1, values.size):
            _predict(state, choice * wander)
            surprise, variance = _update(state, values[i], variances[i])
            cost, product = cost + surprise, product * variance
            if i % 8 == 0 or i == values.size - 1:
                cost, product = cost + math.log(product), 1.0
        if cost < best_cost:
            best_cost, best_wander, best_rate = cost, choice * wander, state[1]
    for i in range(1, values.size):
        guess, doubt = values[i - 1] + best_rate, variances[i - 1] + best_wander
        gain = doubt / (doubt + variances[i])
        values[i], variances[i] = guess + gain * (values[i] - guess), doubt * (1 - gain)
    for i in range(values.size - 2, -1, -1):
        gain = variances[i] / (variances[i] + best_wander)
        values[i] += gain * (values[i + 1] - best_rate - values[i])
    return best_rate


@kernel
def follow(
    equalized: Samples,
    noise_variance: Floats,
    pilots: Samples,
    table: Floats,
    step: float,
    top: float,
    turn_rad: float,
    drift_rad: float,
) -> tuple[Samples, Floats, Doubles, float, float, float]:
    """Track a frame, [data block, active carrier], and measure its errors.

    Returns the tracked symbols, `table` with weights, and the path; then θ's change per block,
    the symbols' summed squared distance from their decisions, and their error power.
    """
    blocks, active = equalized.shape
    symbols, carriers, path = np.zeros_like(pilots), table.copy(), np.empty((2, blocks + 1))
    for block in range(blocks):
        for at in range(active):
            symbols[block, at] = equalized[block, at]
    has_pilots = False
    for at in range(active):
        carriers[WEIGHT, at] = 1 / min(max(noise_variance[at], _LEAST_VARIANCE), _MOST_VARIANCE)
        has_pilots |= carriers[IS_DATA, at] == 0
    turn_rad = _track(symbols, pilots, has_pilots, carriers, step, top, turn_rad, drift_rad, path)
    distance, gain = _derotate(symbols, pilots, carriers, step, top, path)
    for block in range(blocks):
        for at in range(0, active, LANES):
            store(load(symbols, block, at) * (1 / min(max(gain, 0.8), 1.25)), symbols, block, at)

    excess = error_power = 0.0
    for at in range(active):
        excess += carriers[ERROR, at] * carriers[WEIGHT, at] / active
    for at in range(active):
        # A tone or DC shows as error that the model did not foresee on that carrier.
        variance = max(excess / carriers[WEIGHT, at], 0.5 * carriers[ERROR, at], _LEAST_VARIANCE)
        carriers[WEIGHT, at] = 1 / variance
        error_power += variance / active
    return symbols, carriers, path, turn_rad, distance, error_power


@kernel
def _track(
    symbols: Samples,
    pilots: Samples,
    has_pilots: bool,
    carriers: Floats,
    step: float,
    top: float,
    turn_rad: float,
    drift_rad: float,
    path: Doubles,
) -> float:
    """Fill `path[θ | τ, block]`, training included, and return θ's change per block.

    `turn_rad` is that change as the training block foretold it. `drift_rad` is the change of τ
    per block that a bad sample clock would cause.
    """
    information = lever = 1e-9
    for at in range(carriers.shape[1]):
        information += 2 * carriers[WEIGHT, at]
        lever += 2 * carriers[WEIGHT, at] * carriers[NUMBER, at] ** 2
    # One block tells the turn per block with about 16 times the variance of a phase.
    turn_variance = 40 / information + 1e-7
    variances = np.empty_like(path)
    path[0, 0], path[1, 0], variances[0, 0], variances[1, 0] = 0.0, 0.0, 1 / information, 1 / lever
    phase, slope = np.empty(5), np.empty(5)
    _start(phase, 1 / information, turn_rad, turn_variance + _WANDER_RAD2)
    _start(slope, 1 / lever, 0.0, drift_rad**2)
    for block in range(symbols.shape[0]):
        _predict(phase, _WANDER_RAD2)
        _predict(slope, 0.01 * drift_rad**2)
        guess, doubt = phase[0], phase[2]
        error = slope_error = variance = slope_variance = 0.0
        for attempt in range(0 if has_pilots else 1, 5):
            use_data = min(attempt, 1.0)
            error, slope_error, variance, slope_variance = _measure(
                symbols, pilots, block, carriers, guess, slope[0], doubt, use_data, step, top
            )
            error += guess
            gain = phase[2] / (phase[2] + variance)
            moved = phase[0] + gain * (error - phase[0]) - guess
            guess, doubt = guess + moved, max(gain * variance, 0.25 * moved * moved)
            if attempt and abs(moved) < 0.15 * step:
                break
        path[0, block + 1], variances[0, block + 1] = error, variance
        path[1, block + 1], variances[1, block + 1] = slope[0] + slope_error, slope_variance
        _update(phase, error, variance)
        _update(slope, path[1, block + 1], slope_variance)
    _smooth(path[1], variances[1], 0.0, drift_rad**2, 0.01 * drift_rad**2)
    return _smooth(path[0], variances[0], turn_rad, turn_variance, _WANDER_RAD2)


@kernel
def _derotate(
    symbols: Samples, pilots: Samples, carriers: Floats, step: float, top: float, path: Doubles
) -> tuple[float, float]:
    """Undo `path` in place, and note each carrier's mean squared error in `carriers`.

    Returns the data symbols' squared distance from their hard decisions, summed, and the gain
    that is left on them.
    """
    blocks = symbols.shape[0]
    distance = matched = energy = broadcast(1e-12)
    for at in range(0, carriers.shape[1], LANES):
        number, weight = load(carriers, NUMBER, at), load(carriers, WEIGHT, at)
        is_data, error = load(carriers, IS_DATA, at), broadcast(0.0)
        for block in range(blocks):
            y = load(symbols, block, at) * phasor(-path[0, block + 1] - number * path[1, block + 1])
            store(y, symbols, block, at)
            mean, doubt = _decide(y, weight, is_data, load(pilots, block, at), step, top)
            hard = join(_level(real(y), step, top), _level(imag(y), step, top))
            distance += power(y - hard) * is_data
            error += power(y - mean) + real(doubt) + imag(doubt)
            matched += dot(mean, y) * weight
            energy += (power(mean) + real(doubt) + imag(doubt)) * weight
        store(error * (1 / blocks), carriers, ERROR, at)
    return total(distance), total(matched) / total(energy)


@kernel
def soft_decisions(
    symbols: Samples,
    pilots: Samples,
    carriers: Floats,
    step: float,
    top: float,
    means: Samples,
    doubts: Floats,
) -> None:
    """The mean and variance of each symbol that was sent, given the derotated `symbols`."""
    for block in range(symbols.shape[0]):
        for at in range(0, carriers.shape[1], LANES):
            weight, is_data = load(carriers, WEIGHT, at), load(carriers, IS_DATA, at)
            y = load(symbols, block, at)
            mean, doubt = _decide(y, weight, is_data, load(pilots, block, at), step, top)
            store(mean, means, block, at)
            store(real(doubt) + imag(doubt), doubts, block, at)


@kernel
def rotate(symbols: Samples, carriers: Floats, path: Doubles) -> None:
    """Turn the data blocks as they arrived, relative to the training block."""
    for block in range(symbols.shape[0]):
        phase, slope = path[0, block + 1] - path[0, 0], path[1, block + 1] - path[1, 0]
        for at in range(0, carriers.shape[1], LANES):
            turn = phasor(phase + load(carriers, NUMBER, at) * slope)
            store(load(symbols, block, at) * turn, symbols, block, at)
