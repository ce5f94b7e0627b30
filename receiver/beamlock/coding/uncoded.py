"""No code: the packet's bits as they are."""

from collections.abc import Iterator

import numpy as np

from beamlock.coding.code import Code, ReceivedBits
from beamlock.dtypes import Bits


class Uncoded(Code):
    """Sends each bit once, and decides it by its sign."""

    @property
    def packet_bytes(self) -> int:
        return self.frame_bits // 8

    def encode(self, packet: bytes) -> Bits:
        return np.unpackbits(np.frombuffer(packet, np.uint8))

    def decode(self, received: ReceivedBits) -> Iterator[bytes]:
        yield received.hard().tobytes()

    def second_opinion(self, packet: bytes) -> None:
        return None

    @property
    def stride(self) -> int:
        return 1
