"""From a frame's position in the stream to what each user sent."""

import math

import numpy as np

from beamlock.array.window import WindowReader
from beamlock.arrays import Samples
from beamlock.config import Config
from beamlock.demod.clipping import clipped_share
from beamlock.demod.equalized import Equalized
from beamlock.demod.joint import JointReceiver
from beamlock.demod.rehearsal import SET_UPS, rehearsal
from beamlock.demod.user import Decoded, UserDecoder
from beamlock.results import Frame
from beamlock.sync.presence import Presence
from beamlock.sync.whitened_beams import is_damaged, without_damage
from beamlock.waveform.layout import Layout

Heard = list[tuple[Equalized, Decoded]]


class FrameDecoder:
    """Decodes each frame on its own, by the configured method."""

    def __init__(self, config: Config) -> None:
        self._config, self._waveform = config, config.waveform
        layout = Layout(config.waveform)
        self._read = WindowReader(config)
        self.margin_samples = config.taps + self._read.margin_samples
        """How many samples before and after a frame `decode` may read."""
        self._indices = {user.id: index for index, user in enumerate(config.users)}
        self._decoders = [UserDecoder(layout, user) for user in config.users]
        self._is_joint = config.sync.method == "joint"
        if self._is_joint:
            self._joint = JointReceiver(config, layout, self._decoders)
        else:
            # It brings SciPy, which the default method need not wait for.
            from beamlock.demod.paper import PaperEqualizer

            self._paper, self._presence = PaperEqualizer(config), Presence(config, layout)

    def warm_up(self) -> None:
        """Compile or load every kernel and plan now, so that no frame has to wait for one."""
        self.decode(rehearsal(self._config), 0, 0)
        if self._is_joint:
            self._joint.warm_up()
            for config in SET_UPS:
                FrameDecoder(config).decode(rehearsal(config), 0, 0)

    def decode(
        self,
        samples: Samples,
        first_sample: int,
        start: int,
        *,
        symbols: bool = False,
        retries: bool = True,
    ) -> Frame:
        """Decode the frame at `start`; `samples[instant, antenna]` begins at `first_sample`.

        Without `retries`, a failed CRC is final.
        """
        first = start - first_sample
        training = self._read(
            samples, first + self._waveform.cyclic_prefix, self._waveform.fft_size
        )
        with np.errstate(all="ignore"):
            heard = None
            if not is_damaged(training):
                offset, heard = self._hear(samples, first, retries)
            # Damage further in is found by its effect, which saves a pass over every frame.
            if heard is None or not all(math.isfinite(decoded.evm) for _, decoded in heard):
                low = max(first - self.margin_samples, 0)
                stop = first + self._waveform.frame_samples + self.margin_samples
                offset, heard = self._hear(without_damage(samples[low:stop]), first - low, retries)
        users = tuple(
            self._decoders[self._indices[equalized.user]].result(equalized, decoded, symbols)
            for equalized, decoded in heard
            if math.isfinite(decoded.evm)
        )
        return Frame(
            sample=start + offset,
            users=users,
            clipped=clipped_share(training),
            retries_skipped=self._is_joint and not retries and not all(u.crc_ok for u in users),
        )

    def _hear(self, samples: Samples, first: int, retries: bool) -> tuple[int, Heard]:
        """How far the frame was moved, and its users in the configuration's order."""

        def frame_at(offset: int) -> Samples:
            return self._read(samples, first + offset, self._waveform.frame_samples)

        if self._is_joint:
            offset, best = self._joint(frame_at, retries)
            return offset, list(zip(best.equalized, best.decoded, strict=True))
        blocks = frame_at(0).reshape(-1, self._waveform.block_samples, samples.shape[1])
        blocks = blocks[:, self._waveform.cyclic_prefix :]
        heard: Heard = []
        for equalized in sorted(self._paper.equalize(blocks), key=lambda e: self._indices[e.user]):
            user = self._indices[equalized.user]
            decoded = self._decoders[user](equalized)
            if decoded.contents or self._presence.in_mixture(
                equalized.focus(blocks[0]), user, equalized.cfo
            ):
                heard.append((equalized, decoded))
        return 0, heard
