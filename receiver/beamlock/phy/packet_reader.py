"""From a user's tracked symbols to its packet, and from that packet back to symbols."""

from functools import cached_property

import numpy as np

from beamlock.coding import SoftPacket
from beamlock.coding.uncoded import Uncoded
from beamlock.dtypes import Bits, Floats, Indices, Samples
from beamlock.phy.constellation import half_spacing
from beamlock.phy.soft_bits import BitFormat, SoftBits, hard_bytes
from beamlock.simd.jit import require

Contents = tuple[int, bytes]
"""A sequence number and a payload."""

_CODEWORD_SHARE = 0.5
"""A failed codeword is right in most places, and wrong in others than the slicer."""
_BELIEF_SHARE = 1.0


def _signs(bits: Bits) -> Floats:
    return (2 * bits.view(np.int8) - 1).astype(np.float32)


class PacketReader:
    """Demaps and decodes one user's data symbols, and tells what its code knows of them."""

    def __init__(self, is_data: Floats, packet_format: BitFormat) -> None:
        """`is_data` is 1 or 0, as [data block, padded carrier]."""
        self._is_data, self._format = is_data, packet_format
        # Between points at ±d, the log-likelihood ratio is 4·d·y over the noise variance.
        self.llr_scale = 4 * half_spacing(packet_format.bits_per_symbol)
        self._encoded = b"", np.empty(0, np.uint8)
        packet_format.code.require_kernels()
        if isinstance(packet_format.code, Uncoded):
            require(hard_bytes)

    def __call__(
        self, symbols: Samples, weights: Floats, trust: Floats | None = None
    ) -> tuple[bytes, Contents | None]:
        """The likeliest packet, and its contents if its CRC passes.

        The arguments are those of `SoftBits`.
        """
        self._symbols, self._weights, self._trust = symbols, weights, trust
        for packet in self._format.code.decode(self):
            if contents := self._format.unpack(packet):
                break
        return packet, contents

    def soft(self) -> Floats:
        return self._soft_bits(self._symbols, self._weights, self._trust)

    def hard(self) -> Bits:
        bits, positions = self._format.bits_per_symbol, self._data_positions
        return hard_bytes(self._symbols, positions, bits, half_spacing(bits), self._scrambler_bytes)

    def improve(self, packet: bytes, means: Samples, variances: Floats, *, passed: bool) -> None:
        """Add what the code knows to the slicer's `means` and `variances` of the symbols sent.

        Both are [data block, padded carrier]. A packet that `passed` replaces all data symbols.
        """
        code = self._format.code
        if passed:
            if self._encoded[0] != packet:  # every retry for another user asks again
                self._encoded = packet, code.encode(packet)
            self._soft_bits.blend(_signs(self._encoded[1]), 1.0, means, variances)
        elif isinstance(packet, SoftPacket):
            self._soft_bits.blend(packet.bit_means(), _BELIEF_SHARE, means, variances)
        elif (coded := code.second_opinion(packet)) is not None:
            self._soft_bits.blend(_signs(coded), _CODEWORD_SHARE, means, variances)

    @cached_property
    def _soft_bits(self) -> SoftBits:
        return SoftBits(self._is_data, self._format)

    @cached_property
    def _data_positions(self) -> Indices:
        return np.flatnonzero(self._is_data)

    @cached_property
    def _scrambler_bytes(self) -> Bits:
        return np.packbits(self._format.scrambler)[: self._format.code.packet_bytes]
