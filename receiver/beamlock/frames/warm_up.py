"""Frames that take the decoder through all of its kernels."""

import numpy as np
from msgspec.structs import replace

from beamlock.config import Array, Config, Waveform
from beamlock.dtypes import Samples
from beamlock.waveform.transmitter import Transmitter


def set_ups_like(config: Config) -> list[Config]:
    """A user alone, and users that interfere. A given set-up's frame has only one of the two."""
    users = tuple(replace(config.users[0], id=user_id) for user_id in range(2))
    return [Config(Waveform(1e6, data_blocks=4), Array(8), users[:count]) for count in (1, 2)]


def warm_up_frame(config: Config) -> Samples:
    """One user of each code, clearly heard, with its data spoilt so that the retries run."""
    generator = np.random.default_rng(0)
    shape = (config.waveform.frame_samples, config.array.antennas)
    frame = generator.standard_normal((shape[0], 2 * shape[1]), np.float32).view(np.complex64)
    training = slice(config.waveform.block_samples)
    for user in {user.code: user.id for user in config.users}.values():
        steering = 30 * np.exp(2j * np.pi * generator.random(shape[1]))
        frame[training] += np.outer(Transmitter(config, user).frame(b"")[training], steering)
    return frame
