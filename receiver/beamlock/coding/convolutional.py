"""802.11a's convolutional code: rate 1/2, 64 states."""

import numpy as np

from beamlock.dtypes import Bits

GENERATORS = (0o133, 0o171)
TAIL_BITS = 6
# What an input adds to a step's two outputs, a byte each.
_OUTPUTS_BY_AGE = [
    sum((generator >> (TAIL_BITS - age) & 1) << 8 * at for at, generator in enumerate(GENERATORS))
    for age in range(TAIL_BITS + 1)
]


def convolve(bits: Bits) -> Bits:
    """Encode at rate 1/2 from the zero state, and return to it."""
    steps = bits.size + TAIL_BITS
    padded, coded = np.zeros(steps + TAIL_BITS, np.uint16), np.zeros(steps, "<u2")
    padded[TAIL_BITS:steps] = bits
    for age, outputs in enumerate(_OUTPUTS_BY_AGE):
        if outputs:
            coded ^= padded[TAIL_BITS - age :][:steps] * outputs
    return coded.view(np.uint8)
