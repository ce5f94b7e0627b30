"""A packet like those of Bluetooth's basic rate: random bits in Gaussian frequency-shift keying."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock_tools.simulator.channels import Place, phasors
from beamlock_tools.simulator.delay import delay_filters
from beamlock_tools.simulator.frontend import Radios
from beamlock_tools.simulator.scene import Bluetooth, bounds

_BIT_RATE_HZ = 1e6
_MODULATION_INDEX = 0.32
_BANDWIDTH_TIME = 0.5


def _gfsk(rng: np.random.Generator, count: int, centre_hz: float, sample_rate_hz: float) -> Samples:
    """`count` samples of power 1."""
    bit_samples = sample_rate_hz / _BIT_RATE_HZ
    bit_of_sample = (np.arange(count) / bit_samples).astype(np.int64)
    levels = rng.choice([-1.0, 1.0], bit_of_sample[-1] + 1)[bit_of_sample]
    sigma_samples = bit_samples * math.sqrt(math.log(2)) / (math.tau * _BANDWIDTH_TIME)
    shifts_hz = _MODULATION_INDEX * _BIT_RATE_HZ / 2 * gaussian_filter1d(levels, sigma_samples)
    return phasors(math.tau * (rng.random() + np.cumsum(centre_hz + shifts_hz) / sample_rate_hz))


def received_packet(
    rng: np.random.Generator, device: Bluetooth, config: Config, radios: Radios
) -> tuple[int, Samples]:
    """The delay of its first sample, and one packet as [instant, antenna].

    Its channel holds still while it lasts.
    """
    rate_hz = config.waveform.sample_rate_hz
    count = round(rng.uniform(*bounds(device.duration_us)) * rate_hz / 1e6)
    signal = _gfsk(rng, count, 1e6 * int(rng.integers(*device.hop_mhz, endpoint=True)), rate_hz)
    paths = device.channel.draw(rng, config, Place(0, device.doa_deg, config.taps - 1))
    first_tap, filters = delay_filters(paths.delay_samples)
    amplitude = math.sqrt(radios.noise_power * 10 ** (device.power_db / 10))
    first_tap, taps = radios.shape(first_tap, amplitude * (filters @ paths.gains.sum(axis=0)))
    return first_tap, fftconvolve(signal[:, None], taps, axes=0).astype(np.complex64)
