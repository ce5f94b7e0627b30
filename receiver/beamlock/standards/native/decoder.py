"""From a frame's position in the stream to what each user sent."""

import math
from dataclasses import replace

import numpy as np

from beamlock.antennas.clipping import clipped_share
from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.phy.frame_fit import FrameFitter
from beamlock.phy.training.whitened_beams import is_damaged, without_damage
from beamlock.phy.user_decoder import UserDecoder
from beamlock.recovery.aligned.repairer import Repairer
from beamlock.results import Frame
from beamlock.standards.native.layout import layout_of
from beamlock.standards.native.methods import choose_method
from beamlock.standards.native.methods.method import Equalizer, Heard, Reception
from beamlock.standards.native.methods.single_pass import SinglePass
from beamlock.standards.native.packet import PacketFormat
from beamlock.standards.native.warm_up import warm_up_frame
from beamlock.standards.standard import Options

_PLAIN = Options()


class FrameDecoder:
    """Decodes each frame on its own, by the configured method."""

    def __init__(self, config: Config, equalizer: Equalizer | None = None) -> None:
        self._config, self._waveform = config, config.waveform
        self._layout = layout = layout_of(config)
        self._read = WindowReader(config)
        self.margin_samples = config.taps + self._read.margin_samples
        """How many samples before and after a frame `decode` may read."""
        decoders = user_decoders(config)
        self._method = choose_method(config, layout, decoders, equalizer)
        self.fitter = FrameFitter(config, layout, decoders)
        self._repair = Repairer(config, layout, self._method, self.fitter)
        self.is_single_pass = isinstance(self._method, SinglePass)
        """Then nothing else may mend its failures, or a comparison would not be of the method."""

    def warm_up(self) -> None:
        """Make the FFT plans and tables now, so that no frame has to wait for one."""
        frame = warm_up_frame(self._config)
        self.decode(frame, 0, 0, Options(channels=self._config.needs_channels, retries=False))
        self._method.warm_up()

    def decode(
        self,
        samples: Samples,
        first_sample: int,
        start: int,
        options: Options = _PLAIN,
    ) -> Frame:
        """Decode the frame at `start`; `samples[instant, antenna]` begins at `first_sample`."""
        first = start - first_sample
        training = self._read(
            samples, first + self._waveform.cyclic_prefix, self._waveform.fft_size
        )
        with np.errstate(all="ignore"):
            reception = None if is_damaged(training) else self._receive(samples, first, options)
            # Damage further in is found by its effect, which saves a pass over every frame.
            if reception is None or not all(map(_is_finite, reception.heard)):
                low = max(first - self.margin_samples, 0)
                stop = first + self._waveform.frame_samples + self.margin_samples
                samples, first = without_damage(samples[low:stop]), first - low
                reception = self._receive(samples, first, options)
            reception = reception._replace(heard=list(filter(_is_finite, reception.heard)))
            frame = None
            if options.retries and self._needs_repair(reception, samples, first):
                frame = self._frame(samples, first + reception.offset_samples)
                reception, frame = self._repair(reception, frame)
        heard = list(filter(_is_finite, reception.heard))
        users = [self.fitter.decoder_of(each).result(*each, options.symbols) for each in heard]
        if options.channels and heard:
            if frame is None:
                frame = self._frame(samples, first + reception.offset_samples)
            fit, carriers = self.fitter(frame, self.fitter.guesses(heard)), self._layout.carriers
            users = [
                replace(user, channel=channel, carriers=carriers, noise_power=fit.noise_power)
                for user, channel in zip(users, fit.channels, strict=True)
            ]
        return Frame(
            sample=start + reception.offset_samples,
            users=tuple(users),
            clipped=clipped_share(training),
            retries_skipped=reception.retries_skipped,
        )

    def _needs_repair(self, reception: Reception, samples: Samples, first: int) -> bool:
        waveform = self._waveform
        middle = first + (1 + waveform.data_blocks) // 2 * waveform.block_samples
        blocks = (self._read(samples, at, waveform.block_samples) for at in (first, middle))
        return not self.is_single_pass and self._repair.is_called_for(reception, *blocks)

    def _frame(self, samples: Samples, first: int) -> Samples:
        return self._read(samples, first, self._waveform.frame_samples)

    def _receive(self, samples: Samples, first: int, options: Options) -> Reception:
        precise = (options.symbols and not options.for_display) or options.channels
        return self._method.receive(
            lambda move: self._frame(samples, first + move), options.retries, precise
        )


def _is_finite(heard: Heard) -> bool:
    return math.isfinite(heard.decoded.evm)


def user_decoders(config: Config) -> list[UserDecoder]:
    layout = layout_of(config)
    return [
        UserDecoder(layout, allocation, user.id, PacketFormat(layout, user))
        for user, allocation in zip(config.users, layout.users, strict=True)
    ]
