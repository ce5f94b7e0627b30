"""Each antenna's gain and delay in a channel of one path, and taking such errors out of others.

H[s, m] = g[m] · exp(−j·2π·s·d[m] / N)
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Doubles, Doubles1, Indices, Indices1, Samples, Samples1, Samples2
from beamlock.results import Sounding
from beamlock.simd.jit import optional_kernel, subkernel

# A path between two delays half a sample apart loses 1 dB, and is still on its lobe's top.
_DELAYS_PER_SAMPLE = 2
# A frame's `sample` may miss its first path by a prefix, so delays are sought this far beyond.
_LEAST_MARGIN_SAMPLES = 16
# Up to so many values a matrix gives the few delays sooner than an FFT gives all.
_MOST_MATRIX_VALUES = 1 << 15
# From a quarter of a sample off, Newton's steps leave 2e-2, 1e-5 and then nothing.
_NEWTON_STEPS = 4
_LONGEST_STEP_SAMPLES = 0.3
_TINY = 1e-300


def delay_profile(
    channel: NDArray[np.complexfloating], carriers: Indices, fft_size: int, taps: int
) -> tuple[Doubles, Samples]:
    """Delays in samples, and Σₛ `channel[antenna, s]`·exp(+j·2π·s·delay/N) as [antenna, delay]."""
    steps, matrix = _delay_grid(carriers.astype(np.int64, copy=False).tobytes(), fft_size, taps)
    if matrix is not None:
        return steps / _DELAYS_PER_SAMPLE, channel.astype(np.complex64, copy=False) @ matrix
    padded = np.zeros((len(channel), _DELAYS_PER_SAMPLE * fft_size), np.complex64)
    padded[:, carriers] = channel
    profile = np.fft.ifft(padded, norm="forward")[:, steps].astype(np.complex64, copy=False)
    return steps / _DELAYS_PER_SAMPLE, profile


@cache
def _delay_grid(carriers: bytes, fft_size: int, taps: int) -> tuple[Indices, Samples | None]:
    margin = min(_LEAST_MARGIN_SAMPLES, max(fft_size - taps, 0) // 2)
    steps = np.arange(-margin * _DELAYS_PER_SAMPLE, (taps + margin) * _DELAYS_PER_SAMPLE)
    steps = steps[: _DELAYS_PER_SAMPLE * fft_size]
    numbers = np.frombuffer(carriers, np.int64)
    if numbers.size * steps.size > _MOST_MATRIX_VALUES:
        return steps, None
    cycles = np.outer(numbers, steps) / (_DELAYS_PER_SAMPLE * fft_size)
    return steps, np.exp(2j * np.pi * cycles).astype(np.complex64)


def sound(
    channel: Samples, carriers: Indices, fft_size: int, taps: int, noise_power: float
) -> Sounding:
    """Of `channel[carrier, antenna]`. `noise_power` is that of a mean over its carriers."""
    delays, profile = delay_profile(channel.T, carriers, fft_size, taps)
    delays = delays[np.abs(profile).argmax(axis=1)]
    gains = climb_delays(np.array(channel, np.complex64, order="C"), carriers, fft_size, delays)
    power = float(np.vdot(channel, channel).real) / carriers.size
    fit = float(np.vdot(gains, gains).real) / power if 0 < power < math.inf else 0.0
    return Sounding(gains, delays, noise_power, fit)


@optional_kernel
def climb_delays(channel: Samples2, carriers: Indices1, fft_size: int, delays: Doubles1) -> Samples:
    """Move `delays[antenna]` to the top of |g|, with g = mean of H·exp(+j·2π·s·d/N); return g."""
    gains = np.zeros(delays.size, np.complex64)
    slope = math.tau / fft_size
    for m in range(delays.size):
        for _ in range(_NEWTON_STEPS):
            plain = first = second = 0j
            turn = step = _phasor(slope * delays[m])
            for s in range(carriers.size):
                is_next = s > 0 and carriers[s] == carriers[s - 1] + 1
                turn = turn * step if is_next else _phasor(slope * delays[m] * carriers[s])
                term, weight = channel[s, m] * turn, slope * carriers[s]
                plain += term
                first += term * weight
                second += term * (weight * weight)
            gains[m] = plain / carriers.size
            curvature = (plain.conjugate() * second - first.conjugate() * first).real
            move = -(plain.conjugate() * first).imag / (abs(curvature) + _TINY)
            delays[m] += max(-_LONGEST_STEP_SAMPLES, min(move, _LONGEST_STEP_SAMPLES))
    return gains


@optional_kernel
def without_errors(
    channel: Samples2, carriers: Indices1, cfo: float, gains: Samples1, delay_lengths: Doubles1
) -> Samples:
    """`channel[carrier, antenna]` · exp(+j·2π·(s + cfo)·d) / g, with d in FFT lengths.

    An antenna delays the signal as it arrives, so each carrier counts at its shifted frequency.
    """
    antennas = gains.size
    out = np.empty((carriers.size, antennas), np.complex64)
    turns, steps = np.empty(antennas, np.complex128), np.empty(antennas, np.complex128)
    for m in range(antennas):
        steps[m] = _phasor(math.tau * delay_lengths[m])
        turns[m] = _phasor(math.tau * delay_lengths[m] * (carriers[0] + cfo)) / gains[m]
    at = carriers[0]
    for s in range(carriers.size):
        for _ in range(carriers[s] - at):
            for m in range(antennas):
                turns[m] *= steps[m]
        at = carriers[s]
        for m in range(antennas):
            out[s, m] = channel[s, m] * turns[m]
    return out


@subkernel
def _phasor(radians: float) -> complex:
    return complex(math.cos(radians), math.sin(radians))
