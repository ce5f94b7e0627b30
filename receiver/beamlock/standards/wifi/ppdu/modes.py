"""Modulation and coding schemes, and where each coded bit goes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beamlock.dtypes import Indices
from beamlock.phy.constellation import half_spacing
from beamlock.standards.wifi.ppdu.carriers import FFT_SIZE, HT, LEGACY, Carriers

# Which of the mother code's bits A₀ B₀ A₁ B₁ … are sent.
_KEPT = {"1/2": "11", "2/3": "1110", "3/4": "111001", "5/6": "1110011001"}


@dataclass(frozen=True, eq=False)
class Mode:
    bits_per_carrier: int
    code_rate: str
    mcs: int | None = None
    """None for a legacy rate."""

    @property
    def carriers(self) -> Carriers:
        return LEGACY if self.mcs is None else HT

    @cached_property
    def data_bits(self) -> int:
        """In one symbol."""
        taken, sent = map(int, self.code_rate.split("/"))
        return self.carriers.data.size * self.bits_per_carrier * taken // sent

    @cached_property
    def half_spacing(self) -> float:
        return 1.0 if self.bits_per_carrier == 1 else half_spacing(self.bits_per_carrier)

    @cached_property
    def places(self) -> Indices:
        """For each bit of the mother code in a symbol: its index in [bit of a carrier, bin].

        A punctured bit has −1.
        """
        bits, data = self.bits_per_carrier, self.carriers.data
        total, columns, axis_bits = bits * data.size, 16 if self.mcs is None else 13, -(-bits // 2)
        coded = np.arange(total)
        apart = total // columns * (coded % columns) + coded // columns
        turned = (apart + total - columns * apart // total) % axis_bits
        sent = axis_bits * (apart // axis_bits) + turned
        places = np.full(2 * self.data_bits, -1)
        kept = np.resize([flag == "1" for flag in _KEPT[self.code_rate]], places.size)
        places[kept] = sent % bits * FFT_SIZE + data[sent // bits]
        return places


LEGACY_MODES = {
    0b1011: Mode(1, "1/2"),
    0b1111: Mode(1, "3/4"),
    0b1010: Mode(2, "1/2"),
    0b1110: Mode(2, "3/4"),
    0b1001: Mode(4, "1/2"),
    0b1101: Mode(4, "3/4"),
    0b1000: Mode(6, "2/3"),
    0b1100: Mode(6, "3/4"),
}
"""By the header's RATE field, with its first bit lowest."""
BASE_MODE = LEGACY_MODES[0b1011]
"""6 Mbit/s, in which all headers are sent."""
HT_MODES = (
    Mode(1, "1/2", 0),
    Mode(2, "1/2", 1),
    Mode(2, "3/4", 2),
    Mode(4, "1/2", 3),
    Mode(4, "3/4", 4),
    Mode(6, "2/3", 5),
    Mode(6, "3/4", 6),
    Mode(6, "5/6", 7),
)
