"""What a frame holds. Nothing here builds a table, so any size is safe to ask about."""

from typing import TYPE_CHECKING

from beamlock.config.schema import BITS_PER_SYMBOL, User, Waveform

if TYPE_CHECKING:
    from beamlock.coding import Code

OVERHEAD_BYTES = 8
"""A packet's sequence number, length and CRC."""


def active_carriers(waveform: Waveform) -> int:
    in_band = min(waveform.fft_size, waveform.fft_size - 2 * waveform.guard_carriers + 1)
    return in_band - waveform.dc_null


def data_symbols(waveform: Waveform) -> int:
    """How many data symbols a user sends in a frame."""
    active, spacing = active_carriers(waveform), waveform.pilot_spacing
    pilots = len(range(spacing // 2, active, spacing)) if spacing else 0
    return waveform.data_blocks * (active - pilots)


def code_of(waveform: Waveform, user: User) -> "Code":
    from beamlock.coding import choose_code  # `--help` need not wait for NumPy.

    frame_bits = data_symbols(waveform) * BITS_PER_SYMBOL[user.modulation]
    return choose_code(user.code, frame_bits, user.code_rate)


def payload_bytes(waveform: Waveform, user: User) -> int:
    """What a frame leaves for the payload."""
    return code_of(waveform, user).packet_bytes - OVERHEAD_BYTES
