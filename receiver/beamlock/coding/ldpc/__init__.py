"""5G's LDPC code: 3GPP TS 38.212, with no CRC or interleaver of its own."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from beamlock.coding.code import Code, ReceivedBits, SoftPacket
from beamlock.coding.ldpc.encoder import Encoder
from beamlock.coding.ldpc.graph import Graph, graph_for
from beamlock.dtypes import Bits

if TYPE_CHECKING:
    from beamlock.coding.ldpc.decoder import Decoder

MAX_MESSAGE_BITS = 8448


class Ldpc(Code):
    """A frame holds `blocks` code blocks, each of which turns `message_bits` into `sent_bits`."""

    def __init__(self, frame_bits: int, rate: Fraction) -> None:
        super().__init__(frame_bits)
        self.blocks = max(1, -(-frame_bits * rate // MAX_MESSAGE_BITS))
        self.sent_bits = frame_bits // self.blocks
        self.message_bits = 8 * (self.sent_bits * rate // 8)

    @property
    def packet_bytes(self) -> int:
        return self.blocks * self.message_bits // 8

    @property
    def graph(self) -> Graph:
        return graph_for(self.message_bits, self.sent_bits)

    def encode(self, packet: bytes) -> Bits:
        messages = np.unpackbits(np.frombuffer(packet, np.uint8)).reshape(self.blocks, -1)
        return self._encoder(messages).ravel()

    def require_kernels(self) -> None:
        import_module("beamlock.coding.ldpc.decoder")

    def decode(self, received: ReceivedBits) -> Iterator[bytes]:
        decoder = self._decoder
        packet, beliefs, _ = decoder(received.soft(), received.llr_scale, self.blocks)
        yield SoftPacket.of(packet, beliefs, decoder.llr_per_step)

    def second_opinion(self, packet: bytes) -> None:
        return None  # one wrong bit of the message spoils much of the parity

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder(self.graph)

    @cached_property
    def _decoder(self) -> "Decoder":
        from beamlock.coding.ldpc.decoder import Decoder  # A transmitter need not wait for Numba.

        return Decoder(self.graph)
