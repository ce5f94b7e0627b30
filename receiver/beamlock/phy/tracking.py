"""Kernels that follow one user's phase and timing from block to block, with carriers in lanes.

Block i is turned by exp(j·(θᵢ + τᵢ·s)) on carrier s. θ drifts with the CFO left over and
wanders with the oscillators; τ drifts with the sample clock. Each is a line plus a random walk.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Doubles, Doubles1, Doubles2, Floats, Floats1, Floats2, Samples, Samples2
from beamlock.phy.kalman import Trend, predict, update
from beamlock.simd.jit import kernel, subkernel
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

# Rows of `carriers`, the table that describes each active carrier. SHARE is 1 over the count of
# blocks in which the user sends on it. Padding, and carriers that are not its own, have weight 0.
NUMBER, SHARE, WEIGHT, ERROR = range(4)

# Rows of `path`: θ and τ.
PHASE, SLOPE = range(2)

# The smoother picks the wander that it finds, from these multiples of what was expected.
_WANDER_CHOICES = (0.0, 0.02, 0.15, 0.6, 2.5, 10.0)
# Akaike's price of the one more parameter, in −2·log likelihood.
_WANDER_COST = 2.0
# A sample clock is steady: in a block τ wanders by a tenth of its drift.
_SLOPE_WANDER = 0.01
# One block tells the turn per block with 12 times the variance of its phase. The rest allows for
# the prefix, and for the noise that the channel's fit adds. No estimate is better than the floor.
_TURN_VARIANCE, _LEAST_TURN_RAD2 = 40.0, 1e-7
# Newton steps on a block's data. The last moves a point by under this share of half a spacing.
_MOST_STEPS, _SETTLED = 4, 0.15
# After a step, half of it may still be wrong.
_STEP_VARIANCE = 0.25
# Decisions at low SNR say less than their count suggests, but never nothing.
_LEAST_INFORMATION = 0.2
# Keep weights finite on a clean signal and on an empty carrier.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 1e3
# The symbols come unbiased, so a gain further from 1 than this factor is wrong decisions.
_MOST_GAIN = 1.25
# A carrier's own error, from few blocks, counts only where it is twice the model's.
_OWN_ERROR_SHARE = 0.5


class Pattern(NamedTuple):
    """What a user sends after the training. Carriers are padded to whole vectors."""

    pilots: Samples2
    """[block, carrier], 0 elsewhere."""
    is_data: Floats2
    """[block, carrier], 1 or 0."""
    steps: Doubles1
    """[block], the training included: the time since the one before, in blocks."""
    step: float
    """Half the distance between the constellation's points."""
    top: float
    """Its outermost level."""


@subkernel
def _level(x: Lanes, step: float, top: float) -> Lanes:
    """The nearest odd multiple of `step` within ±`top`."""
    return larger(smaller(nearest((x - step) * (0.5 / step)) * (2 * step) + step, top), -top)


@subkernel
def _slice_axis(x: Lanes, sharpness: Lanes, step: float, top: float) -> tuple[Lanes, Lanes]:
    """Mean and variance of the level behind `x`, from its two nearest levels."""
    boundary = larger(smaller(nearest(x * (0.5 / step)) * (2 * step), top - step), step - top)
    # A Padé form of tanh, which reaches ±1 at ±3.
    z = larger(smaller((x - boundary) * sharpness, 3), -3)
    tanh = z * (27 + z * z) / (27 + 9 * z * z)
    return boundary + tanh * step, (1 - tanh * tanh) * (step * step)


@subkernel
def _decide(
    y: Lanes, weight: Lanes, is_data: Lanes, pilot: Lanes, step: float, top: float
) -> tuple[Lanes, Lanes]:
    """The soft decision, and its variances as the two parts of a complex number."""
    in_phase, in_phase_variance = _slice_axis(real(y), weight * (2 * step), step, top)
    quadrature, quadrature_variance = _slice_axis(imag(y), weight * (2 * step), step, top)
    variance = join(in_phase_variance, quadrature_variance)
    return join(in_phase, quadrature) * is_data + pilot, variance * is_data


@subkernel
def _is_known(pilot: Lanes) -> Lanes:
    return smaller(power(pilot) * 1e12, 1)


@subkernel
def _measure(
    symbols: Samples,
    pattern: Pattern,
    block: int,
    carriers: Floats,
    phase: float,
    slope: float,
    phase_variance: float,
    use_data: float,
) -> tuple[float, float, float, float]:
    """A Newton step on one block's likelihood: the phase and slope errors, and their variances.

    With y turned back, x̂ its soft decision and w its weight, the phase error is
    Σ w·Im(x̂ᴴ·y) ÷ Σ w·Re(x̂ᴴ·y), less what the decisions' variance takes from the divisor.
    The slope's has a factor s above and s² below. `symbols` is [block, carrier].
    """
    gradient = slope_gradient = curvature = slope_curvature = lost = misfit = count = broadcast(
        1e-12
    )
    for at in range(0, carriers.shape[1], LANES):
        number, weight = load(carriers, NUMBER, at), load(carriers, WEIGHT, at)
        is_data, pilot = (
            load(pattern.is_data, block, at) * use_data,
            load(pattern.pilots, block, at),
        )
        y = load(symbols, block, at) * phasor(-phase - number * slope)
        decision_weight = weight / (1 + weight * phase_variance)
        mean, variance = _decide(y, decision_weight, is_data, pilot, pattern.step, pattern.top)
        weight *= is_data + _is_known(pilot)
        turn = conj(mean) * y * (2 * weight)
        gradient += imag(turn)
        slope_gradient += imag(turn) * number
        curvature += real(turn)
        slope_curvature += real(turn) * number * number
        sideways = real(variance) * imag(y) * imag(y) + imag(variance) * real(y) * real(y)
        lost += sideways * (4 * weight * decision_weight)
        misfit += power(y - mean) * weight
        count += smaller(weight * 1e6, 1)
    kept = max(1 - total(lost) / total(curvature), _LEAST_INFORMATION)
    information, slope_information = (
        abs(total(curvature)) * kept,
        abs(total(slope_curvature)) * kept + 1e-6,
    )
    # Where the model's noise is too hopeful, the misfit says by how much.
    excess = max(total(misfit) / total(count), 1.0)
    return (
        total(gradient) / information,
        total(slope_gradient) / slope_information,
        excess / information,
        excess / slope_information,
    )


@subkernel
def _smooth(
    values: Doubles,
    variances: Doubles,
    steps: Doubles,
    rate: float,
    rate_variance: float,
    wander: float,
) -> float:
    """Replace `values[block]` by a line plus the likeliest amount of wander; return its rate."""
    best_cost, best_wander, best_rate = math.inf, 0.0, rate
    for choice in _WANDER_CHOICES:
        line = Trend(0.0, rate, variances[0], 0.0, rate_variance + choice * wander)
        # The cost is −2·log likelihood. Logarithms are dear, so one serves eight blocks.
        cost, product = 0.0 if choice == 0 else _WANDER_COST, 1.0
        for i in range(1, values.size):
            line = predict(line, steps[i], choice * wander, 0.0)
            surprise, variance = values[i] - line.value, line.variance + variances[i]
            cost, product = cost + surprise * surprise / variance, product * variance
            line = update(line, surprise, variances[i])
            if i % 8 == 0 or i == values.size - 1:
                cost, product = cost + math.log(product), 1.0
        if cost < best_cost:
            best_cost, best_wander, best_rate = cost, choice * wander, line.rate
    for i in range(1, values.size):
        guess = values[i - 1] + best_rate * steps[i]
        variance = variances[i - 1] + best_wander * abs(steps[i])
        gain = variance / (variance + variances[i])
        values[i], variances[i] = guess + gain * (values[i] - guess), variance * (1 - gain)
    for i in range(values.size - 2, -1, -1):
        gain = variances[i] / (variances[i] + best_wander * abs(steps[i + 1]))
        values[i] += gain * (values[i + 1] - best_rate * steps[i + 1] - values[i])
    return best_rate


@kernel
def follow(
    equalized: Samples2,
    noise_variance: Floats1,
    pattern: Pattern,
    table: Floats2,
    has_pilots: bool,
    turn_rad: float,
    drift_rad: float,
    wander_rad2: float,
) -> tuple[Samples, Floats, Floats, Doubles, float, float, float]:
    """Track a frame, [data block, active carrier], and measure its errors.

    Returns the tracked symbols, `table` with weights, each block's misfit and the path; then θ's
    change per block, the symbols' summed squared distance from their decisions, and their error
    power.
    """
    blocks, active = equalized.shape
    symbols, carriers = np.zeros_like(pattern.pilots), table.copy()
    path, misfits = np.empty((2, blocks + 1)), np.empty(blocks, np.float32)
    for block in range(blocks):
        for at in range(active):
            symbols[block, at] = equalized[block, at]
    used = 1e-9
    for at in range(active):
        if carriers[SHARE, at]:
            variance = min(max(noise_variance[at], _LEAST_VARIANCE), _MOST_VARIANCE)
            carriers[WEIGHT, at], used = 1 / variance, used + 1
    turn_rad = _track(
        symbols, pattern, has_pilots, carriers, turn_rad, drift_rad, wander_rad2, path
    )
    distance, gain = _derotate(symbols, pattern, carriers, path, misfits)
    scale = 1 / min(max(gain, 1 / _MOST_GAIN), _MOST_GAIN)
    for block in range(blocks):
        for at in range(0, active, LANES):
            store(load(symbols, block, at) * scale, symbols, block, at)

    excess = error_power = 0.0
    for at in range(active):
        excess += carriers[ERROR, at] * carriers[WEIGHT, at] / used
    for at in range(active):
        if carriers[SHARE, at]:
            # A tone or DC shows as error that the model did not foresee on that carrier.
            own = max(_OWN_ERROR_SHARE * carriers[ERROR, at], _LEAST_VARIANCE)
            variance = max(excess / carriers[WEIGHT, at], own)
            carriers[WEIGHT, at] = 1 / variance
            error_power += variance / used
    return symbols, carriers, misfits, path, turn_rad, distance, error_power


@subkernel
def _track(
    symbols: Samples,
    pattern: Pattern,
    has_pilots: bool,
    carriers: Floats,
    turn_rad: float,
    drift_rad: float,
    wander_rad2: float,
    path: Doubles,
) -> float:
    """Fill `path[θ | τ, block]`, training included, and return θ's change per block.

    `turn_rad` is that change as the training block foretold it. `drift_rad` is the change of τ
    per block that a bad sample clock would cause, and `wander_rad2` the variance that θ gains.
    """
    information = slope_information = 1e-9
    for at in range(carriers.shape[1]):
        information += 2 * carriers[WEIGHT, at]
        slope_information += 2 * carriers[WEIGHT, at] * carriers[NUMBER, at] * carriers[NUMBER, at]
    turn_variance = _TURN_VARIANCE / information + _LEAST_TURN_RAD2
    slope_wander = _SLOPE_WANDER * drift_rad * drift_rad
    phases, slopes = path[PHASE], path[SLOPE]
    phase_variances, slope_variances = np.empty_like(phases), np.empty_like(slopes)
    phases[0], phase_variances[0] = 0.0, 1 / information
    slopes[0], slope_variances[0] = 0.0, 1 / slope_information
    phase = Trend(0.0, turn_rad, 1 / information, 0.0, turn_variance + wander_rad2)
    slope = Trend(0.0, 0.0, 1 / slope_information, 0.0, drift_rad * drift_rad)
    for i in range(1, phases.size):
        phase = predict(phase, pattern.steps[i], wander_rad2, 0.0)
        slope = predict(slope, pattern.steps[i], slope_wander, 0.0)
        guess, slope_guess, variance = phase.value, slope.value, phase.variance
        # Step 0 is on the pilots alone.
        for newton in range(0 if has_pilots else 1, _MOST_STEPS + 1):
            use_data = min(newton, 1.0)
            phase_error, slope_error, phase_variances[i], slope_variances[i] = _measure(
                symbols, pattern, i - 1, carriers, guess, slope_guess, variance, use_data
            )
            phases[i], slopes[i] = guess + phase_error, slope_guess + slope_error
            slope_guess = update(slope, slopes[i] - slope.value, slope_variances[i]).value
            updated = update(phase, phases[i] - phase.value, phase_variances[i])
            moved = updated.value - guess
            guess, variance = updated.value, max(updated.variance, _STEP_VARIANCE * moved * moved)
            if newton and abs(moved) < _SETTLED * pattern.step:
                break
        phase = update(phase, phases[i] - phase.value, phase_variances[i])
        slope = update(slope, slopes[i] - slope.value, slope_variances[i])
    _smooth(slopes, slope_variances, pattern.steps, 0.0, drift_rad * drift_rad, slope_wander)
    return _smooth(phases, phase_variances, pattern.steps, turn_rad, turn_variance, wander_rad2)


@subkernel
def _derotate(
    symbols: Samples, pattern: Pattern, carriers: Floats, path: Doubles, misfits: Floats
) -> tuple[float, float]:
    """Undo `path` in place. Note each carrier's mean squared error in `carriers`, and each block's
    in `misfits`, over what the weights foretell.

    Returns the data symbols' squared distance from their hard decisions, summed, and the gain
    that is left on them.
    """
    step, top = pattern.step, pattern.top
    distance = matched = energy = broadcast(1e-12)
    for block in range(symbols.shape[0]):
        misfit, count = broadcast(0.0), broadcast(1e-12)
        for at in range(0, carriers.shape[1], LANES):
            is_data, pilot = load(pattern.is_data, block, at), load(pattern.pilots, block, at)
            is_sent = is_data + _is_known(pilot)
            number, weight = load(carriers, NUMBER, at), load(carriers, WEIGHT, at) * is_sent
            y = load(symbols, block, at) * phasor(
                -path[PHASE, block + 1] - number * path[SLOPE, block + 1]
            )
            store(y, symbols, block, at)
            mean, variance = _decide(y, weight, is_data, pilot, step, top)
            hard = join(_level(real(y), step, top), _level(imag(y), step, top))
            distance += power(y - hard) * is_data
            error = (power(y - mean) + real(variance) + imag(variance)) * is_sent
            store(
                load(carriers, ERROR, at) + error * load(carriers, SHARE, at), carriers, ERROR, at
            )
            misfit, count = misfit + error * weight, count + is_sent
            matched += dot(mean, y) * weight
            energy += (power(mean) + real(variance) + imag(variance)) * weight
        misfits[block] = total(misfit) / total(count)
    return total(distance), total(matched) / total(energy)


@kernel
def soft_decisions(
    symbols: Samples2,
    pattern: Pattern,
    carriers: Floats2,
    means: Samples2,
    variances: Floats2,
) -> None:
    """The mean and variance of each symbol that was sent, given the derotated `symbols`.

    All three are [data block, carrier].
    """
    for block in range(symbols.shape[0]):
        for at in range(0, carriers.shape[1], LANES):
            weight, is_data = load(carriers, WEIGHT, at), load(pattern.is_data, block, at)
            y, pilot = load(symbols, block, at), load(pattern.pilots, block, at)
            mean, variance = _decide(y, weight, is_data, pilot, pattern.step, pattern.top)
            store(mean, means, block, at)
            store(real(variance) + imag(variance), variances, block, at)


@kernel
def rotate(symbols: Samples2, carriers: Floats2, path: Doubles2) -> None:
    """Turn `symbols[data block, carrier]` by exp(j·(θ + τ·s)), relative to the training block."""
    for block in range(symbols.shape[0]):
        phase, slope = (
            path[PHASE, block + 1] - path[PHASE, 0],
            path[SLOPE, block + 1] - path[SLOPE, 0],
        )
        for at in range(0, carriers.shape[1], LANES):
            turn = phasor(phase + load(carriers, NUMBER, at) * slope)
            store(load(symbols, block, at) * turn, symbols, block, at)
