"""A method made of one equalizer, with no remedies, so that comparisons stay fair."""

import math

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.phy.training.presence import Presence
from beamlock.phy.training.whitened_beams import without_damage
from beamlock.phy.user_decoder import DecodedUser, UserDecoder
from beamlock.recovery.aligned.state import FrameAt
from beamlock.recovery.loop import Budget
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.method import Equalizer, Reception
from beamlock.standards.native.methods.plug_in import check


class SinglePass:
    """Decodes whom the equalizer names, and keeps those that a CRC or their training proves."""

    def __init__(
        self, equalizer: Equalizer, config: Config, layout: Layout, decoders: list[UserDecoder]
    ) -> None:
        self._equalizer, self._layout, self._decoders = equalizer, layout, decoders
        self._indices = {user.id: index for index, user in enumerate(config.users)}
        self._shape = config.waveform.data_blocks, layout.carriers.size
        self._presence = Presence(
            layout, config.array.antennas, config.sync.max_cfo, config.sync.false_alarm_rate
        )

    def warm_up(self) -> None:
        """The warm-up frame makes every plan."""

    def receive(self, frame_at: FrameAt, budget: Budget, precise: bool) -> Reception:
        frame = frame_at(0)
        return self._once(frame if np.isfinite(np.vdot(frame, frame)) else without_damage(frame))

    def _once(self, frame: Samples) -> Reception:
        blocks = self._layout.cut(frame)
        named = list(self._equalizer.equalize(blocks))
        for equalized in named:
            check(equalized, list(self._indices), self._shape)
        named.sort(key=lambda equalized: self._indices[equalized.user])
        heard = []
        for equalized in named:
            index = self._indices[equalized.user]
            decoded = self._decoders[index](equalized)
            if not math.isfinite(decoded.evm):
                continue
            if decoded.contents or self._presence.in_mixture(
                equalized.focus(blocks[0]), index, equalized.cfo
            ):
                heard.append(DecodedUser(equalized, decoded))
        return Reception(heard, frame)
