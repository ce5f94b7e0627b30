"""802.11a's convolutional code: rate 1/2, 64 states."""

from collections.abc import Iterator
from importlib import import_module

import numpy as np

from beamlock.coding.code import Code, ReceivedBits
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


class Convolutional(Code):
    efficiency = 0.72

    @property
    def packet_bytes(self) -> int:
        return (self.frame_bits // 2 - TAIL_BITS) // 8

    def encode(self, packet: bytes) -> Bits:
        return convolve(np.unpackbits(np.frombuffer(packet, np.uint8)))

    def require_kernels(self) -> None:
        import_module("beamlock.coding.viterbi")

    def decode(self, received: ReceivedBits) -> Iterator[bytes]:
        from beamlock.coding import viterbi  # A transmitter need not wait for Numba.

        arguments = received.soft(), self.packet_bytes, received.llr_scale
        if (packet := viterbi.mend(*arguments)) is not None:
            yield packet.tobytes()
        yield viterbi.viterbi(*arguments).tobytes()
