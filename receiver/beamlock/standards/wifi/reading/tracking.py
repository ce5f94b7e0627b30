"""Combining, and following the phase and the sample clock from symbol to symbol.

Carrier s of a symbol arrives turned by φ + τ·s. Each of φ and τ has a Kalman filter over itself
and its rate, fed first by the pilots and then by the decisions. Unlike our own frames' tracker it
runs forwards only, because a long frame's FFT windows must move with the clock.
"""

import math
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import (
    Doubles,
    Doubles2,
    Floats1,
    Samples,
    Samples2,
    Samples3,
)
from beamlock.phy.kalman import Trend, predict, update
from beamlock.phy.spatial.combining import Combiner
from beamlock.simd.jit import kernel, subkernel
from beamlock.simd.lanes import (
    LANES,
    Lanes,
    conj,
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
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, NUMBERS, SYMBOL_SAMPLES
from beamlock.standards.wifi.ppdu.modes import Mode

_NUMBERS = NUMBERS.astype(np.float32)
# Random walks, as variances for each sample. A cheap oscillator wanders by 1.5° in a symbol.
_PHASE_WALK = math.radians(1.5) ** 2 / SYMBOL_SAMPLES
_SLOPE_WALK = 1e-11
# The standard allows each of two clocks 25 ppm.
_CLOCK_VARIANCE = (40e-6 * math.tau / FFT_SIZE) ** 2
# Beyond what noise explains, an oscillator may still be settling during the preamble.
_SETTLING_CARRIERS = 0.003
_RMS_CARRIER = 16


class TrackedSymbols(NamedTuple):
    """Combined symbols, and what the tracker made of them."""

    symbols: Samples
    """[symbol, bin], unbiased, with the turn undone."""
    decisions: Samples
    turns: Samples
    """exp(j·(φ + τ·s))"""
    distance: float
    """Σ |symbol − decision|² over the data carriers."""
    pilot_gain: float
    """The pilots' mean amplitude, which falls to 0 where the frame has ended."""

    @staticmethod
    def join(parts: "list[TrackedSymbols]") -> "TrackedSymbols":
        symbols, decisions, turns, distances, gains = zip(*parts, strict=True)
        arrays = np.concatenate(symbols), np.concatenate(decisions), np.concatenate(turns)
        return TrackedSymbols(*arrays, sum(distances), min(gains))


class ForwardTracker:
    """Keeps the two filters from one run of symbols to the next."""

    def __init__(self, time: int, training_symbols: int, combiner: Combiner) -> None:
        """The combiner's channel was measured at `time`, on so many symbols."""
        self._trends, self._time = _first_trends(training_symbols, combiner.precisions), time

    @property
    def cfo(self) -> float:
        """What the preamble's estimate had left."""
        return float(self._trends[0, 1]) * FFT_SIZE / math.tau

    @property
    def drift_samples(self) -> int:
        """How much later than at first the symbols now arrive."""
        drift = -float(self._trends[1, 0]) * FFT_SIZE / math.tau
        return round(drift) if abs(drift) < FFT_SIZE else 0

    def follow(
        self,
        spectra: Samples,
        times: range,
        combiner: Combiner,
        pilots: Samples,
        mode: Mode | None,
    ) -> TrackedSymbols:
        """Without a `mode`, only the pilots are trusted."""
        bits, step = (mode.bits_per_carrier, mode.half_spacing) if mode else (0, 1.0)
        before, self._time = self._time, times[-1]
        return TrackedSymbols(
            *follow(
                spectra, times[0] - before, times.step, *combiner, pilots, bits, step, self._trends
            )
        )


@kernel
def _first_trends(training_symbols: int, precisions: Floats1) -> Doubles:
    """[(φ, τ), `Trend`], as the training leaves them."""
    variance, trends = 1 / (training_symbols * precisions.sum() + 1e-9), np.zeros((2, 5))
    trends[0, 2], trends[1, 2] = variance, variance / _RMS_CARRIER**2
    trends[0, 4] = 4 * variance / FFT_SIZE**2 + (_SETTLING_CARRIERS * math.tau / FFT_SIZE) ** 2
    trends[1, 4] = _CLOCK_VARIANCE
    return trends


@subkernel
def _trend(row: Doubles) -> Trend:
    return Trend(row[0], row[1], row[2], row[3], row[4])


@subkernel
def _level(x: Lanes, step: float, top: float) -> Lanes:
    return smaller(larger((2 * nearest(x * (0.5 / step) - 0.5) + 1) * step, -top), top)


@kernel
def follow(
    spectra: Samples3,
    wait: int,
    period: int,
    weights: Samples2,
    precisions: Floats1,
    pilots: Samples2,
    bits: int,
    step: float,
    trends: Doubles2,
) -> tuple[Samples, Samples, Samples, float, float]:
    """`TrackedSymbols`, for z = Σ weights[antenna, bin]·spectra[symbol, antenna, bin].

    `trends` are φ's and τ's, `wait` samples before the first symbol, and are brought up to date.
    """
    count, antennas, _ = spectra.shape
    out = np.empty((3, count, FFT_SIZE), np.complex64)
    combined = np.empty(FFT_SIZE, np.complex64)
    top = step * ((1 << (bits + 1) // 2) - 1)
    phase, slope, distance, pilot_sum = _trend(trends[0]), _trend(trends[1]), 0.0, 0.0
    for n in range(count):
        elapsed = float(period if n else wait)
        phase = predict(phase, elapsed, _PHASE_WALK, 0.0)
        slope = predict(slope, elapsed, _SLOPE_WALK, 0.0)
        for at in range(0, FFT_SIZE, LANES):
            z = broadcast(0j)
            for antenna in range(antennas):
                z += load(spectra, n, antenna, at) * load(weights, antenna, at)
            store(z, combined, at)
        # Pilots, then decisions, then the result.
        for stage in range(3):
            match = broadcast(0j)
            tilt = energy = leverage = misfit = used = apart = broadcast(0.0)
            for at in range(0, FFT_SIZE, LANES):
                number, precision = load(_NUMBERS, at), load(precisions, at)
                pilot = load(pilots, n, at)
                turn = phasor(number * slope.value + phase.value % math.tau)
                z, is_pilot = load(combined, at) * conj(turn), power(pilot)
                is_used = smaller(precision * 1e30, 1)
                is_data = is_used * (1 - is_pilot) * (1.0 if bits else 0.0)
                quadrature = _level(imag(z), step, top if bits > 1 else 0.0)
                decision = join(_level(real(z), step, top), quadrature) * is_data + pilot
                # Decisions tell less as the noise nears half the distance between the points.
                clarity = precision * step**2
                trust = is_data * clarity * clarity / (1 + clarity * clarity)
                weight = precision * (trust if stage == 1 else is_pilot)
                product = z * conj(decision) * weight
                match, tilt = match + product, tilt + imag(product) * number
                energy += power(decision) * weight
                leverage += power(decision) * weight * number * number
                misfit += power(z - decision) * precision * (is_data + is_pilot)
                used, apart = used + is_data + is_pilot, apart + power(z - decision) * is_data
                store(z, out, 0, n, at)
                store(decision, out, 1, n, at)
                store(turn, out, 2, n, at)
            matched, known = total(match), total(energy) + 1e-30
            if stage == 2:
                distance, pilot_sum = distance + total(apart), pilot_sum + matched.real / known
                continue
            # A symbol that lies further from its decisions than the combiner expects tells less.
            belief = 2 / max(total(misfit) / (total(used) + 1e-30), 1.0)
            angle, reach = math.atan2(matched.imag, matched.real), total(leverage) + 1e-30
            phase = update(phase, angle, 1 / (belief * min(known, abs(matched)) + 1e-30))
            slope = update(slope, total(tilt) / reach, 1 / (belief * reach + 1e-30))
    for at in range(len(phase)):
        trends[0, at], trends[1, at] = phase[at], slope[at]
    return out[0], out[1], out[2], distance, pilot_sum / count
