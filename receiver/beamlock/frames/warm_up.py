"""Frames that take the decoder through all of its kernels."""

import numpy as np

from beamlock.config import Array, Config, Waveform
from beamlock.dtypes import Samples
from beamlock.waveform.transmitter import Transmitter


def set_ups_like(config: Config) -> list[Config]:
    """Small ones: a user alone for each code, and two that interfere if there can be two."""
    kinds = list({user.code: user for user in config.users}.values())
    crowds = [(user,) for user in kinds] + [config.users[:2]] * (len(config.users) > 1)
    return [Config(Waveform(1e6, data_blocks=4), Array(8), users) for users in crowds]


def warm_up_frame(config: Config, *, is_spoilt: bool = True) -> Samples:
    """The first users and one of each code, clearly heard. Spoilt data make the retries run."""
    generator = np.random.default_rng(0)
    shape = (config.waveform.frame_samples, config.array.antennas)
    frame = generator.standard_normal((shape[0], 2 * shape[1]), np.float32).view(np.complex64)
    sent = slice(config.waveform.block_samples if is_spoilt else None)
    kinds = {user.code: user for user in reversed(config.users)}.values()
    for user in sorted({user.id for user in (*config.users[:2], *kinds)}):
        steering = 100 * np.exp(2j * np.pi * generator.random(shape[1]))
        signal = Transmitter(config, user).frame(b"")[sent]
        frame[sent] += np.outer(signal, steering.astype(np.complex64))
    return frame
