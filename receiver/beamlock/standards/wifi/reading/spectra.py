"""A frame's symbols as spectra, [symbol, antenna, bin]."""

import math

import numpy as np

from beamlock.dtypes import Indices, Indices1, Samples, Samples2
from beamlock.simd.fft import fft, slot_of, twiddle_factors
from beamlock.simd.jit import kernel
from beamlock.simd.lanes import LANES
from beamlock.simd.memory import load, store
from beamlock.standards.wifi.air import Air
from beamlock.standards.wifi.finding.long_training import Lock
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE

_TWIDDLES, _ROWS = twiddle_factors(FFT_SIZE), np.fft.fftshift(slot_of(FFT_SIZE))
# Samples are scaled to a power near 1, so this is damage.
_LARGEST = 1e6
# An HT frame's cyclic shift, of up to 400 ns, makes its paths seem so much earlier than they are.
_SHIFT_SAMPLES = 8
_COMPARED_SYMBOLS = 32
# In standard deviations: how much better a later window must be.
_LEAST_GAIN = 3.0


def read_spectra(air: Air, lock: Lock, bodies: Indices, early_samples: int) -> Samples:
    """`bodies` ascend, and are where the symbols' guards end, counted from the frame's start.

    The CFO is undone, and `early_samples` leaves no phase slope.
    """
    first = int(bodies[0]) - early_samples
    window = air.read(lock.sample + first, int(bodies[-1] - bodies[0]) + FFT_SIZE)
    return transform(window, bodies, early_samples, lock.cfo, lock.gain)


def unshifted(air: Air, lock: Lock, bodies: Indices, early_samples: int) -> int:
    """`early_samples`, or fewer if the guards repeat their symbols' ends only from later on."""
    bodies = bodies[:_COMPARED_SYMBOLS]
    count = int(bodies[-1] - bodies[0]) + FFT_SIZE + _SHIFT_SAMPLES + 2
    window = air.read(lock.sample + int(bodies[0]) - early_samples - 1, count)
    return early_samples - _cleanest(window, bodies, lock.cfo)


@kernel
def transform(window: Samples2, bodies: Indices1, early: int, cfo: float, gain: float) -> Samples:
    """The FFT of x[n mod 64] = gain·y[t, m]·exp(−j·2π·cfo·t/64), with t = bodies[b] + n.

    n runs from −`early`, where `window[instant, antenna]` begins. A lane takes one antenna of one
    symbol. Damaged samples become zeros.
    """
    antennas, step = window.shape[1], -math.tau * cfo / FFT_SIZE
    spectra = np.empty((bodies.size, antennas, FFT_SIZE), np.complex64)
    columns, values = spectra.reshape(-1, FFT_SIZE), window.reshape(-1)
    rows, phases = np.zeros((FFT_SIZE, 2, LANES), np.float32), np.zeros(LANES, np.complex64)
    ramp, turn = np.empty(FFT_SIZE, np.complex64), complex(gain)
    for n in range(FFT_SIZE):
        ramp[(n - early) & (FFT_SIZE - 1)] = turn
        turn *= complex(math.cos(step), math.sin(step))
    for first in range(0, len(columns), LANES):
        lanes = min(LANES, len(columns) - first)
        for lane in range(lanes):
            block, antenna = divmod(first + lane, antennas)
            angle, at = step * (bodies[block] - early), (bodies[block] - bodies[0]) * antennas
            is_new = not lane or not antenna
            phases[lane] = complex(math.cos(angle), math.sin(angle)) if is_new else phases[lane - 1]
            for n in range(FFT_SIZE):
                value = values[np.uint64(at + n * antennas + antenna)]
                is_sound = (abs(value.real) + abs(value.imag)) * np.float32(gain) < _LARGEST
                row = np.uint64((n - early) & (FFT_SIZE - 1))
                rows[row, 0, lane] = value.real if is_sound else np.float32(0)
                rows[row, 1, lane] = value.imag if is_sound else np.float32(0)
        for n in range(FFT_SIZE):
            store(load(rows, n) * load(phases, 0) * ramp[n], rows, n)
        fft(rows, _TWIDDLES)
        for lane in range(lanes):
            column = columns[first + lane]
            for n in range(FFT_SIZE):
                row = np.uint64(_ROWS[n])
                column[n] = complex(rows[row, 0, lane], rows[row, 1, lane])
    return spectra


@kernel
def _cleanest(window: Samples2, bodies: Indices1, cfo: float) -> int:
    """The step from `window`'s second sample around which y[t + 64] is most like y[t]."""
    turn = np.complex64(complex(math.cos(math.tau * cfo), math.sin(math.tau * cfo)))
    misfits = np.zeros(_SHIFT_SAMPLES + 2)
    for body in bodies:
        for step in range(misfits.size):
            at = body - bodies[0] + step
            for antenna in range(window.shape[1]):
                apart = window[at + FFT_SIZE, antenna] - turn * window[at, antenna]
                misfits[step] += apart.real**2 + apart.imag**2
    best, least = 0, (misfits[0] + misfits[1]) / (1 + _LEAST_GAIN / math.sqrt(2 * bodies.size))
    for step in range(1, _SHIFT_SAMPLES + 1):
        if misfits[step] + misfits[step + 1] < least:
            best, least = step, misfits[step] + misfits[step + 1]
    return best
