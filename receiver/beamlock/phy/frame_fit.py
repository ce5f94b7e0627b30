"""What decoded users' decisions say of their channels at the antennas."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from beamlock.dtypes import Samples
from beamlock.phy.channel_fit import ChannelFit, Guesses
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.user_decoder import DecodedUser, UserDecoder


class FrameFitter:
    """`ChannelFit` for the users of a grid, over all of its delays."""

    def __init__(self, grid: ResourceGrid, decoders: Sequence[UserDecoder]) -> None:
        self._grid, self._decoders = grid, {decoder.id: decoder for decoder in decoders}

    @cached_property
    def delay_basis(self) -> Samples:
        return delay_model(self._grid, self._grid.taps)[0]

    def decoder_of(self, user: DecodedUser) -> UserDecoder:
        return self._decoders[user.equalized.user]

    def guesses(self, users: Sequence[DecodedUser]) -> Guesses:
        guesses = [self.decoder_of(each).sent(each.decoded) for each in users]
        sent, variances = map(np.array, zip(*guesses, strict=True))
        return Guesses(sent, variances, np.array([each.decoded.cfo for each in users]))

    def __call__(self, frame: Samples, guesses: Guesses) -> ChannelFit:
        """`frame` is [instant, antenna]."""
        bases = [self.delay_basis] * len(guesses.sent)
        return ChannelFit(self._grid, self._grid.cut(frame), bases, guesses).converge()

    def reconstruction(self, frame: Samples, users: Sequence[DecodedUser]) -> Samples:
        """`frame` as its decisions and channels would make it, with 0 in the prefixes."""
        expected = np.zeros_like(frame)
        residual = self(frame, self.guesses(users)).residual
        expected[self._grid.instants] = self._grid.cut(frame) - residual
        return expected
