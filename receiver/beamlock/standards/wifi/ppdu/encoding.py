"""From a frame's bytes to its symbols and samples. Packed bits have the first one highest."""

import numpy as np

from beamlock.coding.convolutional import TAIL_BITS, convolve
from beamlock.dtypes import Bits, Samples
from beamlock.phy.constellation import modulate
from beamlock.standards.wifi.ppdu.carriers import (
    FFT_SIZE,
    GUARD_SAMPLES,
    HT,
    HT_TRAINING_AT,
    LEGACY,
    SCRAMBLER,
    SCRAMBLER_PERIOD,
    SHORT_TRAINING,
    SIGNAL_AT,
    SYMBOL_SAMPLES,
)
from beamlock.standards.wifi.ppdu.headers import SERVICE_BYTES, Header, ht_field, legacy_field
from beamlock.standards.wifi.ppdu.modes import BASE_MODE, Mode

# The longest HT frame, its service field and its last symbol's padding, from any phase.
_STREAM = np.tile(np.packbits(np.tile(SCRAMBLER, 8)), 65_600 // SCRAMBLER_PERIOD + 2)
_PHASES = {int(byte) >> 1: at for at, byte in enumerate(_STREAM[:SCRAMBLER_PERIOD])}
MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
"""For `bytes.translate`: 802.11 sends each byte's lowest bit first."""


def _scrambler_bytes(seed: int, count: int) -> Bits:
    """`seed` is the scrambler's first seven bits."""
    return _STREAM[_PHASES[seed] :][:count] if seed else np.zeros(count, np.uint8)


def scramble(psdu: bytes, seed: int) -> Bits:
    """The service field and the frame as the encoder takes them, packed. `seed` is 1 to 127."""
    plain = np.frombuffer(bytes(SERVICE_BYTES) + psdu.translate(MIRRORED), np.uint8)
    return plain ^ _scrambler_bytes(seed, plain.size)


def descramble(scrambled: Bits) -> bytes:
    """The service field starts with zeros, so it shows the seed."""
    plain = scrambled ^ _scrambler_bytes(int(scrambled[0]) >> 1, scrambled.size)
    return plain[SERVICE_BYTES:].tobytes().translate(MIRRORED)


def _spectra(bits: Bits, mode: Mode) -> Samples:
    """[symbol, bin] for whole symbols' bits, without pilots."""
    coded = convolve(bits)[: 2 * bits.size].reshape(-1, mode.places.size)
    planes = np.zeros((len(coded), mode.bits_per_carrier, FFT_SIZE), np.uint8)
    kept = mode.places >= 0
    planes.reshape(len(coded), -1)[:, mode.places[kept]] = coded[:, kept]
    if mode.bits_per_carrier == 1:
        points = (2 * planes.astype(np.float32) - 1).astype(np.complex64)
    else:
        points = modulate(planes.transpose(0, 2, 1).ravel(), mode.bits_per_carrier)
    spectra: Samples = points.reshape(-1, FFT_SIZE) * mode.carriers.is_data
    return spectra


def data_pilots(mode: Mode, first: int, count: int) -> Samples:
    """Legacy data symbols go on from L-SIG's pilots."""
    return mode.carriers.pilots(first + (mode.mcs is None), count)


def data_spectra(header: Header, scrambled: Bits) -> Samples:
    """[symbol, bin], with the tail, the padding and the pilots."""
    total = header.symbols * header.mode.data_bits
    packed = _scrambler_bytes(int(scrambled[0]) >> 1, total // 8 + 1).copy()
    packed[: scrambled.size] = scrambled
    bits = np.unpackbits(packed)[:total]
    bits[8 * scrambled.size :][:TAIL_BITS] = 0
    return _spectra(bits, header.mode) + data_pilots(header.mode, 0, header.symbols)


def signal_spectra(legacy: int, ht: int | None = None) -> Samples:
    """L-SIG's symbol, and HT-SIG's two, whose data carriers are turned by a quarter."""

    def encoded(field: int, symbols: int) -> Samples:
        bits = field >> np.arange(symbols * BASE_MODE.data_bits) & 1
        return _spectra(bits.astype(np.uint8), BASE_MODE)

    spectra = encoded(legacy, 1)
    if ht is not None:
        spectra = np.vstack([spectra, 1j * encoded(ht, 2)])
    return spectra + LEGACY.pilots(0, len(spectra))


TRAINING_SAMPLES = np.concatenate(
    [LEGACY.samples(s[None], SIGNAL_AT // 2 - FFT_SIZE) for s in (SHORT_TRAINING, LEGACY.training)]
)


def frame_samples(header: Header, signal: Samples, data: Samples) -> Samples:
    """A frame at mean power 1, from `signal_spectra` and `data_spectra`."""
    parts = [TRAINING_SAMPLES, LEGACY.samples(signal, GUARD_SAMPLES)]
    if header.mode.mcs is not None:
        parts.append(LEGACY.samples(SHORT_TRAINING[None], GUARD_SAMPLES))
        parts.append(HT.samples(HT.training[None], GUARD_SAMPLES))
        parts.append(np.zeros(header.data_at - HT_TRAINING_AT - SYMBOL_SAMPLES, np.complex64))
    parts.append(header.mode.carriers.samples(data, header.guard_samples))
    return np.concatenate(parts)


def encode(header: Header, psdu: bytes, *, seed: int) -> Samples:
    """A whole frame at mean power 1. `seed` is the scrambler's first seven bits."""
    ht = None if header.mode.mcs is None else ht_field(header)
    data = data_spectra(header, scramble(psdu, seed))
    return frame_samples(header, signal_spectra(legacy_field(header), ht), data)
