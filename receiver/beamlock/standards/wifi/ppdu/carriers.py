"""Carriers, training and pilots. A spectrum's 64 bins are in ascending order, from carrier −32."""

from dataclasses import dataclass

import numpy as np

from beamlock.dtypes import Bits, Doubles, Floats, Indices, Samples

FFT_SIZE = 64
GUARD_SAMPLES = 16
SHORT_GUARD_SAMPLES = 8
SYMBOL_SAMPLES = FFT_SIZE + GUARD_SAMPLES
SHORT_TRAINING_PERIOD = 16
LONG_TRAINING_AT = 192
"""The first of the two long training symbols, counted from the frame's start."""
SIGNAL_AT = 320
LEGACY_DATA_AT = SIGNAL_AT + SYMBOL_SAMPLES
HT_TRAINING_AT = LEGACY_DATA_AT + 3 * SYMBOL_SAMPLES
"""After two symbols of HT-SIG and one of HT-STF."""
NUMBERS = np.arange(-FFT_SIZE // 2, FFT_SIZE // 2)
PILOT_BINS = np.array([-21, -7, 7, 21]) + FFT_SIZE // 2
SCRAMBLER_PERIOD = 127

_LONG = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
_SHORT = "+-+--+0--++++"


def _spectrum(signs: str, step: int = 1) -> Samples:
    spectrum = np.zeros(FFT_SIZE, np.complex64)
    bins = FFT_SIZE // 2 + step * (np.arange(len(signs)) - len(signs) // 2)
    spectrum[bins] = ["-0+".index(sign) - 1 for sign in signs]
    return spectrum


def _scrambler() -> Bits:
    """x⁷ + x⁴ + 1, from the state of all ones."""
    bits = [1] * 7
    for _ in range(SCRAMBLER_PERIOD):
        bits.append(bits[-7] ^ bits[-4])
    return np.array(bits[7:], np.uint8)


SCRAMBLER = _scrambler()
SHORT_TRAINING = _spectrum(_SHORT, 4) * np.complex64((1 + 1j) * (13 / 6) ** 0.5)


@dataclass(frozen=True, eq=False)
class Carriers:
    """The legacy set of 52 or the HT set of 56."""

    training: Samples
    active: Indices
    """Bins, as are `data`."""
    data: Indices
    is_data: Floats
    pilot_cycle: Samples
    """[symbol, bin], from the first symbol that has these carriers, twice over."""

    def pilots(self, first: int, count: int) -> Samples:
        """[symbol, bin], zero on the other carriers."""
        period = len(self.pilot_cycle) // 2
        first %= period
        if count <= period:
            return self.pilot_cycle[first : first + count]
        return self.pilot_cycle[(first + np.arange(count)) % period]

    def samples(self, spectra: Samples, guard_samples: int) -> Samples:
        """`spectra[symbol, bin]` as one signal of mean power 1."""
        bodies = np.fft.ifft(np.fft.ifftshift(spectra, axes=1)) * (FFT_SIZE / self.active.size**0.5)
        signal: Samples = bodies[:, np.arange(-guard_samples, FFT_SIZE) % FFT_SIZE].ravel()
        return signal


def _carriers(signs: str, pilots: Doubles, first_polarity: int) -> Carriers:
    training = _spectrum(signs)
    active = np.flatnonzero(training)
    is_data = np.abs(training)
    is_data[PILOT_BINS] = 0
    symbols = np.arange(2 * 4 * SCRAMBLER_PERIOD)
    polarities = 1.0 - 2 * SCRAMBLER[(first_polarity + symbols) % SCRAMBLER_PERIOD]
    cycle = np.zeros((symbols.size, FFT_SIZE), np.complex64)
    cycle[:, PILOT_BINS] = pilots[symbols % len(pilots)] * polarities[:, None]
    return Carriers(training, active, np.flatnonzero(is_data), is_data, cycle)


_PILOTS = np.array([1.0, 1.0, 1.0, -1.0])
LEGACY = _carriers(_LONG, _PILOTS[None], 0)
HT = _carriers(f"++{_LONG}--", np.array([np.roll(_PILOTS, -turn) for turn in range(4)]), 3)
