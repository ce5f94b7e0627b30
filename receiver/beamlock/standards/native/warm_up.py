"""A frame on which a decoder makes its plans and tables."""

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.standards.native.transmitter import Transmitter


def warm_up_frame(config: Config) -> Samples:
    """The first users and one of each code, clearly heard."""
    generator = np.random.default_rng(0)
    shape = (config.waveform.frame_samples, config.array.antennas)
    frame = generator.standard_normal((shape[0], 2 * shape[1]), np.float32).view(np.complex64)
    kinds = {user.code: user for user in reversed(config.users)}.values()
    for user in sorted({user.id for user in (*config.users[:2], *kinds)}):
        steering = 100 * np.exp(2j * np.pi * generator.random(shape[1]))
        signal = Transmitter(config, user).frame(b"")
        frame += np.outer(signal, steering.astype(np.complex64))
    return frame
