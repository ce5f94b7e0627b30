"""What the heard users' decisions say of their channels."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Doubles, Floats, Samples
from beamlock.phy.channel_fit import ChannelFit, fit_channels
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.user_decoder import UserDecoder
from beamlock.standards.native.methods.method import Heard


class Guesses(NamedTuple):
    """As `fit_channels` takes them."""

    sent: Samples
    variances: Floats
    cfos: Doubles


class FrameFitter:
    def __init__(self, config: Config, grid: ResourceGrid, decoders: list[UserDecoder]) -> None:
        self._config, self._grid = config, grid
        self._decoders = {user.id: each for user, each in zip(config.users, decoders, strict=True)}

    @cached_property
    def delay_basis(self) -> Samples:
        return delay_model(self._grid, self._config.taps)[0]

    def decoder_of(self, heard: Heard) -> UserDecoder:
        return self._decoders[heard.equalized.user]

    def blocks(self, frame: Samples) -> Samples:
        """`frame[instant, antenna]` as [block, instant, antenna], without prefixes."""
        waveform = self._config.waveform
        blocks = frame.reshape(-1, waveform.block_samples, frame.shape[1])
        return blocks[:, waveform.cyclic_prefix :]

    def guesses(self, heard: list[Heard]) -> Guesses:
        guesses = [self.decoder_of(each).sent(each.decoded) for each in heard]
        sent, variances = map(np.array, zip(*guesses, strict=True))
        return Guesses(sent, variances, np.array([each.decoded.cfo for each in heard]))

    def __call__(self, frame: Samples, guesses: Guesses) -> ChannelFit:
        """From as many blocks as `frame[instant, antenna]` and the guesses hold."""
        return fit_channels(self.blocks(frame), self._grid.bins, self.delay_basis, *guesses)
