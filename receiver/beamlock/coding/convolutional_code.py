"""The convolutional code as a packet's `Code`."""

from collections.abc import Iterator
from importlib import import_module

import numpy as np

from beamlock.coding.code import Code, ReceivedBits
from beamlock.coding.convolutional import TAIL_BITS, convolve
from beamlock.dtypes import Bits


class Convolutional(Code):
    """Rate 1/2, with a tail of zeros, decoded by Viterbi's algorithm."""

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
