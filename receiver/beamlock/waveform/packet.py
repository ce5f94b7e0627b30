"""From a payload to the bits of a frame, and from a packet's bytes back to the payload."""

import math
import struct
import zlib

import numpy as np

from beamlock.arrays import Bits, Indices
from beamlock.config import User
from beamlock.config.schema import BITS_PER_SYMBOL
from beamlock.waveform.layout import Layout, user_bits

GENERATORS = (0o133, 0o171)
TAIL_BITS = 6
OVERHEAD_BYTES = 8
_HEADER = struct.Struct(">HH")


def convolve(bits: Bits) -> Bits:
    """Encode at rate 1/2 from the zero state, and return to it."""
    coded = np.zeros((bits.size + TAIL_BITS, 2), np.uint8)
    for output, generator in enumerate(GENERATORS):
        for age in range(TAIL_BITS + 1):
            if generator >> (TAIL_BITS - age) & 1:
                coded[age : age + bits.size, output] ^= bits
    return coded.ravel()


def _interleaver(frame_bits: int) -> Indices:
    stride = 382 * frame_bits // 1000 + 1
    while math.gcd(stride, frame_bits) != 1:
        stride += 1
    return np.arange(frame_bits, dtype=np.int64) * stride % frame_bits


class PacketFormat:
    """How one user's packet fills a frame. Coded bit i is sent at `positions[i]`."""

    def __init__(self, layout: Layout, user: User) -> None:
        self.coded = user.code == "conv"
        self.bits_per_symbol = BITS_PER_SYMBOL[user.modulation]
        symbols = layout.waveform.data_blocks * layout.data_positions.size
        frame_bits = symbols * self.bits_per_symbol
        self.packet_bytes = (frame_bits // 2 - TAIL_BITS if self.coded else frame_bits) // 8
        self.payload_bytes = self.packet_bytes - OVERHEAD_BYTES
        self.positions = _interleaver(frame_bits) if self.coded else np.arange(frame_bits)
        self.scrambler = user_bits("scramble", user.id, frame_bits)

    def pack(self, payload: bytes, sequence: int) -> bytes:
        if len(payload) > self.payload_bytes:
            raise ValueError(
                f"a payload of {len(payload)} bytes does not fit: "
                f"a frame of this user holds {self.payload_bytes}"
            )
        body = _HEADER.pack(sequence % 65536, len(payload))
        body += payload.ljust(self.payload_bytes, b"\0")
        return body + zlib.crc32(body).to_bytes(4)

    def unpack(self, packet: bytes) -> tuple[int, bytes] | None:
        """The sequence number and payload, or None if the packet is damaged."""
        sequence, length = _HEADER.unpack_from(packet)
        if length > self.payload_bytes or zlib.crc32(packet[:-4]) != int.from_bytes(packet[-4:]):
            return None
        return sequence, packet[_HEADER.size : _HEADER.size + length]

    def frame_bits(self, packet: bytes) -> Bits:
        """Encode, interleave and scramble."""
        bits = np.unpackbits(np.frombuffer(packet, np.uint8))
        if self.coded:
            bits = convolve(bits)
        sent = np.zeros_like(self.scrambler)
        sent[self.positions[: bits.size]] = bits
        return sent ^ self.scrambler
