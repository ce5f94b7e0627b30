"""At which SNR a user's packet is safe, and at which it has no chance."""

import math
from functools import cache

import numpy as np

from beamlock.coding import Code
from beamlock.dtypes import Doubles, Floats
from beamlock.phy.constellation import half_spacing

# Uncoded 16-QAM is then safe at 29 dB, 7 dB above one wrong symbol in 100 million. The room is
# for fading and for other users. A code saves 7 dB times its share of parity.
_SAFE_DB, _SAFE_DB_A_BIT, _SAFE_DB_A_RATE = 10.0, 3.0, 7.0
# With no code, about 4 bits of equivocation go with each wrong bit. So this is 5 of them
# expected, and none one time in 150.
_LUCKY_BITS = 20.0
# A code's luck grows with the root of its length: this is three standard deviations.
_LUCKY_BITS_A_ROOT = 2.5
_UNCODED_RATE = 0.95
_SNRS_DB = np.arange(-20.0, 40.0, 0.5)
_QUADRATURE_POINTS = 40


@cache
def equivocation(bits_per_symbol: int) -> Doubles:
    """What the best demapper does not know of a bit, in bits, at each SNR of `_SNRS_DB`."""
    axis_bits = bits_per_symbol // 2
    index = np.arange(1 << axis_bits)
    levels, codes = (2 * index - index[-1]) * half_spacing(bits_per_symbol), index ^ index >> 1
    noise, weights = np.polynomial.hermite.hermgauss(_QUADRATURE_POINTS)
    # [SNR, noise, level sent, level tried]
    gaps = 10 ** (_SNRS_DB[:, None, None, None] / 20) * (levels[:, None] - levels)
    likelihoods = np.exp(-((gaps + noise[:, None, None]) ** 2))
    unknown = np.zeros(_SNRS_DB.size)
    for bit in range(axis_bits):
        agrees = (codes[:, None] ^ codes) >> bit & 1 == 0
        doubt = np.log2(likelihoods.sum(axis=3) / (likelihoods * agrees).sum(axis=3))
        unknown += doubt.mean(axis=2) @ weights / (axis_bits * weights.sum())
    return unknown


class LinkMargin:
    """What SNR a code and a modulation need."""

    def __init__(self, code: Code, bits_per_symbol: int) -> None:
        rate = 8 * code.packet_bytes / code.frame_bits
        self.safe_snr = 10 ** (
            (_SAFE_DB + _SAFE_DB_A_BIT * bits_per_symbol + _SAFE_DB_A_RATE * rate) / 10
        )
        """After combining. A receiver that reaches this gains no packet by going on."""
        parity_bits = code.frame_bits - 8 * code.packet_bytes
        self.has_code = rate < _UNCODED_RATE
        luck_bits = _LUCKY_BITS + _LUCKY_BITS_A_ROOT * math.sqrt(parity_bits)
        self._most_equivocation = (code.efficiency * parity_bits + luck_bits) / code.frame_bits
        self._bits_per_symbol = bits_per_symbol

    def may_pass(self, snrs: Floats) -> bool:
        """Whether the code can make up for what noise takes from carriers of these SNRs."""
        unknown = np.interp(10 * np.log10(snrs), _SNRS_DB, equivocation(self._bits_per_symbol))
        return bool(unknown.mean() < self._most_equivocation)
