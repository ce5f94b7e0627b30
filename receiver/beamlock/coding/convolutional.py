"""802.11a's convolutional code: rate 1/2, 64 states."""

from collections.abc import Iterator

import numpy as np

from beamlock.coding.code import Code, ReceivedBits
from beamlock.dtypes import Bits

GENERATORS = (0o133, 0o171)
TAIL_BITS = 6


def convolve(bits: Bits) -> Bits:
    """Encode at rate 1/2 from the zero state, and return to it."""
    coded = np.zeros((bits.size + TAIL_BITS, 2), np.uint8)
    for output, generator in enumerate(GENERATORS):
        for age in range(TAIL_BITS + 1):
            if generator >> (TAIL_BITS - age) & 1:
                coded[age : age + bits.size, output] ^= bits
    return coded.ravel()


class Convolutional(Code):
    @property
    def packet_bytes(self) -> int:
        return (self.frame_bits // 2 - TAIL_BITS) // 8

    def encode(self, packet: bytes) -> Bits:
        return convolve(np.unpackbits(np.frombuffer(packet, np.uint8)))

    def decode(self, received: ReceivedBits) -> Iterator[bytes]:
        from beamlock.coding import viterbi  # A transmitter need not wait for Numba.

        soft_bits = received.soft()
        yield viterbi.unwind(soft_bits, self.packet_bytes).tobytes()
        yield viterbi.viterbi(soft_bits, self.packet_bytes).tobytes()
