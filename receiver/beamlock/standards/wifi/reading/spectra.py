"""A frame's symbols as spectra, [symbol, antenna, bin]."""

import math
from collections.abc import Sequence

import numpy as np

from beamlock.dtypes import Indices1, Samples, Samples2
from beamlock.phy.ofdm import to_spectra
from beamlock.recovery.overlap.frame import ReadSamples
from beamlock.simd.jit import kernel
from beamlock.standards.wifi.finding.long_training import FrameTiming
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE
from beamlock.standards.wifi.ppdu.grid import blocks_at

# An HT frame's cyclic shift, of up to 400 ns, makes its paths seem so much earlier than they are.
_SHIFT_SAMPLES = 8
_COMPARED_SYMBOLS = 32
# In standard deviations: how much better a later window must be.
_LEAST_GAIN = 3.0


def read_spectra(
    read: ReadSamples, timing: FrameTiming, bodies: Sequence[int], early_samples: int
) -> Samples:
    """`bodies` ascend, and are where the symbols' guards end, counted from the frame's start.

    The CFO is undone, and `early_samples` leaves no phase slope.
    """
    first, (sample, cfo, gain) = bodies[0] - early_samples, timing[:3]
    window = read(sample + first, bodies[-1] - bodies[0] + FFT_SIZE)
    return to_spectra(
        blocks_at(bodies), window, first, cfo, gain, early_samples=early_samples, turn_cfo=cfo
    )


def unshifted(read: ReadSamples, timing: FrameTiming, bodies: range, early_samples: int) -> int:
    """`early_samples`, or fewer if the guards repeat their symbols' ends only from later on."""
    bodies = bodies[:_COMPARED_SYMBOLS]
    count = bodies[-1] - bodies[0] + FFT_SIZE + _SHIFT_SAMPLES + 2
    window = read(timing.sample + bodies[0] - early_samples - 1, count)
    return early_samples - _cleanest(window, blocks_at(bodies).starts, timing.cfo)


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
