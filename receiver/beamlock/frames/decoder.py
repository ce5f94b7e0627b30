"""From a frame's position in the stream to what each user sent."""

import math

import numpy as np

from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.decoding.user import UserDecoder
from beamlock.dtypes import Samples
from beamlock.frames.clipping import clipped_share
from beamlock.frames.warm_up import set_ups_like, warm_up_frame
from beamlock.methods import choose_method
from beamlock.methods.method import Heard, Reception
from beamlock.results import Frame
from beamlock.standard import Wants
from beamlock.training.whitened_beams import is_damaged, without_damage
from beamlock.waveform.layout import Layout

_PLAIN = Wants()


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
        self._method = choose_method(config, layout, self._decoders)

    def warm_up(self) -> None:
        """Compile or load every kernel and plan now, so that no frame has to wait for one."""
        self.decode(warm_up_frame(self._config), 0, 0)
        self._method.warm_up()
        for config in set_ups_like(self._config):
            FrameDecoder(config).decode(warm_up_frame(config), 0, 0)

    def decode(
        self,
        samples: Samples,
        first_sample: int,
        start: int,
        wants: Wants = _PLAIN,
    ) -> Frame:
        """Decode the frame at `start`; `samples[instant, antenna]` begins at `first_sample`."""
        first = start - first_sample
        training = self._read(
            samples, first + self._waveform.cyclic_prefix, self._waveform.fft_size
        )
        with np.errstate(all="ignore"):
            reception = None if is_damaged(training) else self._receive(samples, first, wants)
            # Damage further in is found by its effect, which saves a pass over every frame.
            if reception is None or not all(map(_is_finite, reception.heard)):
                low = max(first - self.margin_samples, 0)
                stop = first + self._waveform.frame_samples + self.margin_samples
                reception = self._receive(without_damage(samples[low:stop]), first - low, wants)
        users = tuple(
            self._decoders[self._indices[heard.equalized.user]].result(*heard, wants.symbols)
            for heard in filter(_is_finite, reception.heard)
        )
        return Frame(
            sample=start + reception.offset_samples,
            users=users,
            clipped=clipped_share(training),
            retries_skipped=reception.retries_skipped,
        )

    def _receive(self, samples: Samples, first: int, wants: Wants) -> Reception:
        def frame_at(offset: int) -> Samples:
            return self._read(samples, first + offset, self._waveform.frame_samples)

        return self._method.receive(frame_at, wants.retries)


def _is_finite(heard: Heard) -> bool:
    return math.isfinite(heard.decoded.evm)
