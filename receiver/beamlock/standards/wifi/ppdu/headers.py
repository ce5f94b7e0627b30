"""L-SIG and HT-SIG. A field is an integer whose lowest bit is sent first."""

from dataclasses import dataclass

from beamlock.coding.convolutional import TAIL_BITS
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    GUARD_SAMPLES,
    HT_TRAINING_AT,
    LEGACY_DATA_AT,
    SHORT_GUARD_SAMPLES,
    SYMBOL_SAMPLES,
)
from beamlock.standards.wifi.ppdu.modes import BASE_MODE, HT_MODES, LEGACY_MODES, Mode

SERVICE_BYTES = 2
LONGEST_FRAME_SAMPLES = 110_000
"""5.5 ms at 20 MS/s: all that L-SIG can announce."""

_HT_CHECKED_BITS = 34
_SOUNDING_SYMBOLS = (0, 1, 2, 4)
_DUPLICATE_MCS = 32


@dataclass(frozen=True)
class Header:
    mode: Mode
    length_bytes: int
    short_guard: bool = False
    aggregate: bool = False
    extension_streams: int = 0
    """They only sound the channel, in training symbols of their own."""

    @property
    def guard_samples(self) -> int:
        return SHORT_GUARD_SAMPLES if self.short_guard else GUARD_SAMPLES

    @property
    def symbol_samples(self) -> int:
        return FFT_SIZE + self.guard_samples

    @property
    def symbols(self) -> int:
        return -(-(8 * (SERVICE_BYTES + self.length_bytes) + TAIL_BITS) // self.mode.data_bits)

    @property
    def data_at(self) -> int:
        if self.mode.mcs is None:
            return LEGACY_DATA_AT
        return HT_TRAINING_AT + SYMBOL_SAMPLES * (1 + _SOUNDING_SYMBOLS[self.extension_streams])

    @property
    def frame_samples(self) -> int:
        return self.data_at + self.symbols * self.symbol_samples

    def bodies(self) -> range:
        """Where each data symbol's guard ends, from the frame's start."""
        return range(self.data_at + self.guard_samples, self.frame_samples, self.symbol_samples)

    def rate_mbps(self, sample_rate_hz: float) -> float:
        """As the standard's tables give it: to one decimal with the short guard."""
        rate = self.mode.data_bits * sample_rate_hz / self.symbol_samples / 1e6
        return round(rate, 1) if self.short_guard else rate


def crc8(field: int, bits: int) -> int:
    """x⁸ + x² + x + 1, preset and inverted, as HT-SIG and an aggregate's delimiters have it."""
    register = 0xFF
    for bit in range(bits):
        register = register >> 1 ^ 0xE0 * ((register ^ field >> bit) & 1)
    return register ^ 0xFF


def legacy_field(header: Header) -> int:
    """L-SIG. An HT frame's announces 6 Mbit/s for as long as the frame lasts."""
    mode, length = header.mode, header.length_bytes
    if mode.mcs is not None:
        symbols = -(-(header.frame_samples - LEGACY_DATA_AT) // SYMBOL_SAMPLES)
        mode, length = BASE_MODE, 3 * symbols - 3
    field = next(code for code, known in LEGACY_MODES.items() if known is mode) | length << 5
    return field | field.bit_count() % 2 << 17


def read_legacy_field(field: int) -> Header | None:
    """None unless the rate, the reserved bit and the parity are sound."""
    mode, length = LEGACY_MODES.get(field & 0x1F), field >> 5 & 0xFFF
    return Header(mode, length) if mode and length and field.bit_count() % 2 == 0 else None


def ht_field(header: Header) -> int:
    """HT-SIG, with the bits for smoothing, not sounding, and the reserved one set."""
    field = (header.mode.mcs or 0) | header.length_bytes << 8 | 0b111 << 24
    field |= header.aggregate << 27 | header.short_guard << 31 | header.extension_streams << 32
    return with_ht_crc(field)


def with_ht_crc(field: int) -> int:
    field %= 1 << _HT_CHECKED_BITS
    return field | crc8(field, _HT_CHECKED_BITS) << _HT_CHECKED_BITS


def read_ht_field(field: int) -> Header | str | None:
    """The header, or the kind of a frame that is not handled, or None if the CRC fails."""
    if field != with_ht_crc(field):
        return None
    mcs, length = field & 0x7F, field >> 8 & 0xFFFF
    for kind, applies in (
        ("40mhz", field >> 7 & 1 or mcs == _DUPLICATE_MCS),
        ("streams", mcs >= len(HT_MODES)),
        ("stbc", field >> 28 & 3),
        ("ldpc", field >> 30 & 1),
        ("sounding", not length),
    ):
        if applies:
            return kind
    flags = bool(field >> 31 & 1), bool(field >> 27 & 1)
    header = Header(HT_MODES[mcs], length, *flags, field >> 32 & 3)
    return header if header.frame_samples <= LONGEST_FRAME_SAMPLES else "too_long"
