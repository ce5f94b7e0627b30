"""Small signals, written from the formulas, for the tests of the signal processing."""

import numpy as np

from beamlock import Transmitter
from beamlock.simd.memory import complex_lanes


def noise(seed, *shape):
    """Complex Gaussian, of power 1."""
    parts = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32)
    return parts.view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def to_lanes(values):
    lanes = complex_lanes(*values.shape[:-1])
    lanes[..., 0, :], lanes[..., 1, :] = values.real, values.imag
    return lanes


def from_lanes(lanes):
    return lanes[..., 0, :] + 1j * lanes[..., 1, :]


def plane_wave(config, doa_deg):
    cycles = config.array.spacing_wavelengths * np.cos(np.radians(doa_deg))
    return np.exp(-2j * np.pi * cycles * np.arange(config.array.antennas))


def add_frame(samples, config, user, start, channel, *, cfo=0.0, payload=b"hello"):
    """Add one frame to `samples` through `channel[tap, antenna]`, cut to what fits."""
    frame = Transmitter(config, user).frame(payload)
    for tap, gains in enumerate(np.atleast_2d(channel)):
        instants = start + tap + np.arange(frame.size)
        turned = frame * np.exp(2j * np.pi * cfo * instants / config.waveform.fft_size)
        inside = (instants >= 0) & (instants < len(samples))
        samples[instants[inside]] += np.outer(turned[inside], gains)
