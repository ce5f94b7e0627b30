"""From a payload to the bits of a frame, and from a packet's bytes back to the payload."""

import struct
import zlib
from functools import lru_cache

import numpy as np

from beamlock.config import User
from beamlock.config.schema import BITS_PER_SYMBOL
from beamlock.dtypes import Bits, Indices
from beamlock.standards.native.layout import Layout, user_bits
from beamlock.standards.native.sizes import code_of, payload_bytes

_HEADER = struct.Struct(">HH")
SHARED_TABLES = 8
"""Users of one kind share their tables. Four modulations, with a code or without, make so many."""


@lru_cache(SHARED_TABLES)
def interleaver(frame_bits: int, stride: int) -> Indices:
    positions = np.arange(frame_bits, dtype=np.int64) * stride % frame_bits
    positions.flags.writeable = False
    return positions


class PacketFormat:
    """How one user's packet fills a frame. Coded bit i is sent at `positions[i]`."""

    def __init__(self, layout: Layout, user: User) -> None:
        self.code = code_of(layout.waveform, user)
        self.bits_per_symbol = BITS_PER_SYMBOL[user.modulation]
        self.packet_bytes = self.code.packet_bytes
        self.payload_bytes = payload_bytes(layout.waveform, user)
        self.positions = interleaver(self.code.frame_bits, self.code.stride)
        self.scrambler = user_bits("scramble", user.id, self.code.frame_bits)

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
        return self.sent_bits(self.code.encode(packet))

    def sent_bits(self, coded: Bits) -> Bits:
        """Interleave and scramble."""
        sent = np.zeros_like(self.scrambler)
        sent[self.positions[: coded.size]] = coded
        return sent ^ self.scrambler
