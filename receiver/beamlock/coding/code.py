"""What every code offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from beamlock.dtypes import Bits, Floats


class ReceivedBits(Protocol):
    """A frame's bits, descrambled. Each form is worked out only if a code asks for it."""

    @property
    def llr_scale(self) -> float:
        """What makes log-likelihood ratios of the soft bits."""

    def soft(self) -> Floats:
        """In the order in which they left the encoder. Positive means 1."""

    def hard(self) -> Bits:
        """Packed into the packet's bytes, in the order sent."""


class SoftPacket(bytes):
    """A guess that comes with the decoder's belief in each coded bit."""

    _beliefs: NDArray[np.int8]
    _llr_per_step: float

    @classmethod
    def of(cls, packet: Bits, beliefs: NDArray[np.int8], llr_per_step: float) -> Self:
        guess = cls(packet.data)
        guess._beliefs, guess._llr_per_step = beliefs, llr_per_step
        return guess

    def bit_means(self) -> Floats:
        """The mean of each coded bit, from −1 for a sure 0 to +1 for a sure 1."""
        means: Floats = np.tanh(self._beliefs * np.float32(self._llr_per_step / 2))
        return means


class Code(ABC):
    """Making one builds no table and loads no kernel, so any size is safe to ask about."""

    efficiency = 0.9
    """The most that it makes up for, as a share of what its parity could at best. Measured."""

    def __init__(self, frame_bits: int) -> None:
        self.frame_bits = frame_bits

    @property
    @abstractmethod
    def packet_bytes(self) -> int: ...

    @abstractmethod
    def encode(self, packet: bytes) -> Bits:
        """At most `frame_bits` bits."""

    @abstractmethod
    def decode(self, received: ReceivedBits) -> Iterator[bytes]:
        """Guesses at the packet, the cheapest first. The caller stops when a CRC passes."""

    def require_kernels(self) -> None:  # noqa: B027 - a code may have none
        """Say that `decode` will be called. A transmitter need not wait for Numba."""

    def second_opinion(self, packet: bytes) -> Bits | None:
        """The coded bits behind a packet that failed its CRC, if they add to the slicer's."""
        return self.encode(packet)

    @property
    def stride(self) -> int:
        """The waveform's interleaver sends coded bit i at (i·stride) % `frame_bits`."""
        # Near the golden section, which keeps neighbours in the code far apart in the frame.
        stride = 382 * self.frame_bits // 1000 + 1
        while math.gcd(stride, self.frame_bits) != 1:
            stride += 1
        return stride
