"""A frame's symbols as spectra, [symbol, antenna, bin]."""

import math

import numpy as np

from beamlock.dtypes import Indices, Samples
from beamlock.simd.jit import kernel
from beamlock.wifi.air import Air
from beamlock.wifi.finding.long_training import Lock
from beamlock.wifi.ppdu.carriers import FFT_SIZE


def read_spectra(air: Air, lock: Lock, bodies: Indices, early_samples: int) -> Samples:
    """`bodies` ascend, and are where the symbols' guards end, counted from the frame's start.

    The CFO is undone, and `early_samples` leaves no phase slope.
    """
    first = int(bodies[0]) - early_samples
    window = air.read(lock.sample + first, int(bodies[-1] - bodies[0]) + FFT_SIZE)
    blocks = cut(window, bodies, early_samples, lock.cfo, lock.gain)
    return np.fft.fft(blocks, out=blocks)  # type: ignore[arg-type, return-value]


@kernel
def cut(window: Samples, bodies: Indices, early: int, cfo: float, gain: float) -> Samples:
    """out[b, m, n mod 64] = gain·(−1)ⁿ·y[t, m]·exp(−j·2π·cfo·t/64), with t = bodies[b] + n.

    n runs from −`early`, where `window[instant, antenna]` begins. The sign puts the spectrum in
    ascending order. Damaged samples become zeros.
    """
    antennas, step = window.shape[1], -math.tau * cfo / FFT_SIZE
    blocks = np.empty((bodies.size, antennas, FFT_SIZE), np.complex64)
    ramp, turn = np.empty(FFT_SIZE, np.complex64), complex(-gain if early % 2 else gain)
    for n in range(FFT_SIZE):
        ramp[n] = turn
        turn *= -complex(math.cos(step), math.sin(step))
    for block in range(bodies.size):
        angle, first = step * (bodies[block] - early), bodies[block] - bodies[0]
        phase = np.complex64(complex(math.cos(angle), math.sin(angle)))
        for n in range(FFT_SIZE):
            factor, place = ramp[n] * phase, np.uint64((n - early) & (FFT_SIZE - 1))
            for antenna in range(antennas):
                value = window[np.uint64(first + n), antenna] * factor
                is_sound = abs(value.real) + abs(value.imag) < 1e6
                blocks[block, antenna, place] = value if is_sound else np.complex64(0)
    return blocks
