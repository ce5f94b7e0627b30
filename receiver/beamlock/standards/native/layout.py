"""Which carrier holds what, and the symbols that each user is known to send."""

import hashlib

import numpy as np

from beamlock.config import Waveform
from beamlock.dtypes import Bits, Samples
from beamlock.phy.constellation import modulate


def user_bits(label: str, user_id: int, count: int) -> Bits:
    """The first `count` bits of a user's SHAKE-128 stream."""
    digest = hashlib.shake_128(f"beamlock/1/{label}/{user_id}".encode()).digest((count + 7) // 8)
    return np.unpackbits(np.frombuffer(digest, np.uint8), count=count)


class Layout:
    """The carriers of a waveform.

    `carriers` holds the active carriers' signed numbers, ascending, and `bins` their FFT bins.
    `pilot_positions` and `data_positions` index that list.
    """

    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform
        half = waveform.fft_size // 2
        carriers = np.arange(-half, half)
        active = np.abs(carriers) <= half - waveform.guard_carriers
        active[half] &= not waveform.dc_null
        self.carriers = carriers[active]
        self.bins = self.carriers % waveform.fft_size
        positions = np.arange(self.carriers.size)
        spacing = waveform.pilot_spacing
        is_pilot = positions % spacing == spacing // 2 if spacing else positions < 0
        self.pilot_positions = positions[is_pilot]
        self.data_positions = positions[~is_pilot]

    def training(self, user_id: int) -> Samples:
        """The training symbols, [active carrier]."""
        return modulate(user_bits("training", user_id, 2 * self.carriers.size), 2)

    def pilots(self, user_id: int) -> Samples:
        """The pilot symbols, [data block, pilot]."""
        shape = (self.waveform.data_blocks, self.pilot_positions.size)
        return modulate(user_bits("pilots", user_id, 2 * shape[0] * shape[1]), 2).reshape(shape)

    def blocks(self, symbols: Samples) -> Samples:
        """Turn [..., active carrier] into time blocks of mean power 1, without prefixes."""
        spectrum = np.zeros((*symbols.shape[:-1], self.waveform.fft_size), np.complex64)
        spectrum[..., self.bins] = symbols * self.carriers.size**-0.5
        return np.fft.ifft(spectrum, norm="forward").astype(np.complex64, copy=False)
