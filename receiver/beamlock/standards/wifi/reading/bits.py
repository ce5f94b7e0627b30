"""From tracked symbols to bytes, by the demapper and the Viterbi decoder of our own waveform."""

import math

import numpy as np

from beamlock.coding.convolutional import TAIL_BITS
from beamlock.coding.viterbi import viterbi
from beamlock.dtypes import Floats, Samples
from beamlock.phy.soft_bits import demap
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE
from beamlock.standards.wifi.ppdu.encoding import MIRRORED
from beamlock.standards.wifi.ppdu.modes import Mode

# Zeros in front make a header whole bytes for the decoder: 6 + 18 bits, or 6 + 42.
_FILLER_BITS = 6
_FILLER = np.full(2 * _FILLER_BITS, -1, np.float32)


def soft_bits(symbols: Samples, precisions: Floats, mode: Mode) -> Floats:
    """[symbol, bit of the mother code], from `symbols[symbol, bin]`. Positive means 1."""
    planes = np.empty((len(symbols), max(mode.bits_per_carrier, 2), FFT_SIZE), np.float32)
    demap(symbols, precisions, mode.half_spacing, planes)
    # A punctured bit's place is −1, which clips to an empty carrier's, whose precision is 0.
    return planes.reshape(len(symbols), -1).take(mode.places, axis=1, mode="clip")


def header_field(*symbols: Floats) -> int:
    """From the soft bits of each of a header's symbols."""
    soft = np.concatenate((_FILLER * math.sqrt(symbols[0].dot(symbols[0])), *symbols))
    packed = viterbi(soft, (soft.size // 2 - TAIL_BITS) // 8).tobytes()
    return int.from_bytes(packed.translate(MIRRORED), "little") >> _FILLER_BITS
