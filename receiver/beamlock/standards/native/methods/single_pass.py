"""A method made of one equalizer, with no retries."""

from beamlock.config import Config
from beamlock.phy.training.presence import Presence
from beamlock.phy.user_decoder import UserDecoder
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.method import Equalizer, FrameAt, Heard, Reception
from beamlock.standards.native.methods.plug_in import check


class SinglePass:
    """Decodes whom the equalizer names, and keeps those that a CRC or their training proves."""

    def __init__(
        self, equalizer: Equalizer, config: Config, layout: Layout, decoders: list[UserDecoder]
    ) -> None:
        self._equalizer, self._waveform, self._decoders = equalizer, config.waveform, decoders
        self._indices = {user.id: index for index, user in enumerate(config.users)}
        self._shape = config.waveform.data_blocks, layout.carriers.size
        self._presence = Presence(
            layout, config.array.antennas, config.sync.max_cfo, config.sync.false_alarm_rate
        )

    def warm_up(self) -> None:
        """The warm-up frame reaches every kernel."""

    def receive(self, frame_at: FrameAt, retries: bool, precise: bool = True) -> Reception:
        frame, waveform = frame_at(0), self._waveform
        blocks = frame.reshape(-1, waveform.block_samples, frame.shape[1])
        blocks = blocks[:, waveform.cyclic_prefix :]
        named = list(self._equalizer.equalize(blocks))
        for equalized in named:
            check(equalized, list(self._indices), self._shape)
        named.sort(key=lambda equalized: self._indices[equalized.user])
        heard = []
        for equalized in named:
            index = self._indices[equalized.user]
            decoded = self._decoders[index](equalized)
            if decoded.contents or self._presence.in_mixture(
                equalized.focus(blocks[0]), index, equalized.cfo
            ):
                heard.append(Heard(equalized, decoded))
        return Reception(0, heard)
