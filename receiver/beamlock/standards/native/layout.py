"""Which carrier holds what, and the symbols that each user is known to send."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from beamlock.config import Config, User, Waveform
from beamlock.config.schema import BITS_PER_SYMBOL
from beamlock.dtypes import Bits, Samples
from beamlock.phy.constellation import modulate
from beamlock.phy.grid import Allocation, ResourceGrid, regular_starts


def user_bits(label: str, user_id: int, count: int) -> Bits:
    """The first `count` bits of a user's SHAKE-128 stream."""
    digest = hashlib.shake_128(f"beamlock/1/{label}/{user_id}".encode()).digest((count + 7) // 8)
    return np.unpackbits(np.frombuffer(digest, np.uint8), count=count)


class Layout(ResourceGrid):
    """The grid of our own frame. `pilot_positions` and `data_positions` index its carriers."""

    def __init__(
        self, waveform: Waveform, users: Sequence[User] = (), taps: int | None = None
    ) -> None:
        self.waveform = waveform
        half = waveform.fft_size // 2
        carriers = np.arange(-half, half)
        active = np.abs(carriers) <= half - waveform.guard_carriers
        active[half] &= not waveform.dc_null
        size, prefix, blocks = waveform.fft_size, waveform.cyclic_prefix, 1 + waveform.data_blocks
        numerology = size, prefix, carriers[active], regular_starts(blocks, size, prefix)
        super().__init__(*numerology, taps or prefix + 1)
        positions = np.arange(self.carriers.size)
        spacing = waveform.pilot_spacing
        is_pilot = positions % spacing == spacing // 2 if spacing else positions < 0
        self.pilot_positions = positions[is_pilot]
        self.data_positions = positions[~is_pilot]
        self._is_data = np.outer(np.arange(blocks) > 0, ~is_pilot)
        object.__setattr__(self, "users", tuple(map(self.allocation, users)))

    def allocation(self, user: User) -> Allocation:
        known = np.zeros(self._is_data.shape, np.complex64)
        known[0], known[1:, self.pilot_positions] = self.training(user.id), self.pilots(user.id)
        return Allocation(known, self._is_data, BITS_PER_SYMBOL[user.modulation])

    def training(self, user_id: int) -> Samples:
        """The training symbols, [active carrier]."""
        return modulate(user_bits("training", user_id, 2 * self.carriers.size), 2)

    def pilots(self, user_id: int) -> Samples:
        """The pilot symbols, [data block, pilot]."""
        shape = (self.waveform.data_blocks, self.pilot_positions.size)
        return modulate(user_bits("pilots", user_id, 2 * shape[0] * shape[1]), 2).reshape(shape)


def layout_of(config: Config) -> Layout:
    """With the configured users, in their order."""
    return _shared(config.waveform, config.users, config.taps)


# The parts of a receiver share one.
_shared = lru_cache(maxsize=2)(Layout)
