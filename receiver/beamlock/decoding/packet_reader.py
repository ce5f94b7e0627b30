"""From a user's tracked symbols to its packet, and from that packet back to symbols."""

from functools import cached_property

import numpy as np

from beamlock.coding import SoftPacket
from beamlock.decoding.soft_bits import SoftBits, hard_bytes, soft_modulate
from beamlock.dtypes import Bits, Floats, Samples
from beamlock.waveform.constellation import half_spacing, modulate
from beamlock.waveform.layout import Layout
from beamlock.waveform.packet import PacketFormat

Contents = tuple[int, bytes]
"""A sequence number and a payload."""


class PacketReader:
    def __init__(self, layout: Layout, packet_format: PacketFormat, padded_carriers: int) -> None:
        self._layout, self._format, self._padded_carriers = layout, packet_format, padded_carriers
        # Between points at ±d, the log-likelihood ratio is 4·d·y over the noise variance.
        self.llr_scale = 4 * half_spacing(packet_format.bits_per_symbol)

    def __call__(self, symbols: Samples, weights: Floats) -> tuple[bytes, Contents | None]:
        """The likeliest packet, and its contents if its CRC passes.

        `symbols` is [data block, padded carrier]; `weights` are the inverse noise variances.
        """
        self._symbols, self._weights = symbols, weights
        for packet in self._format.code.decode(self):
            if contents := self._format.unpack(packet):
                break
        return packet, contents

    def soft(self) -> Floats:
        return self._soft_bits(self._symbols, self._weights)

    def hard(self) -> Bits:
        bits, positions = self._format.bits_per_symbol, self._layout.data_positions
        return hard_bytes(self._symbols, positions, bits, half_spacing(bits), self._scrambler_bytes)

    def data_symbols(self, packet: bytes, *, passed: bool) -> Samples | None:
        """What the code takes to have been sent; None if it knows no more than the slicer."""
        code = self._format.code
        coded = code.encode(packet) if passed else code.second_opinion(packet)
        if coded is None:
            return None
        return modulate(self._format.sent_bits(coded), self._format.bits_per_symbol)

    def soft_symbols(self, packet: bytes) -> tuple[Samples, Floats] | None:
        """The mean and variance of each data symbol, if the decoder gave its beliefs."""
        if not isinstance(packet, SoftPacket):
            return None
        means = packet.bit_means()
        sent = np.full(self._format.positions.size, -1, np.float32)  # the padding is zeros
        sent[self._format.positions[: means.size]] = means
        return soft_modulate(sent * self._scrambler_signs, self._format.bits_per_symbol)

    @cached_property
    def _scrambler_signs(self) -> Floats:
        return 1 - 2 * self._format.scrambler.astype(np.float32)

    @cached_property
    def _soft_bits(self) -> SoftBits:
        return SoftBits(self._layout, self._format, self._padded_carriers)

    @cached_property
    def _scrambler_bytes(self) -> Bits:
        return np.packbits(self._format.scrambler)[: self._format.packet_bytes]
