"""From a frame's position in the stream to what each user sent."""

from dataclasses import replace

import numpy as np

from beamlock.antennas.clipping import clipped_share
from beamlock.antennas.window import WindowReader
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.phy.frame_fit import FrameFitter
from beamlock.phy.training.whitened_beams import is_damaged, without_damage
from beamlock.phy.user_decoder import UserDecoder
from beamlock.recovery.loop import Budget
from beamlock.results import Frame
from beamlock.standards.native.layout import layout_of
from beamlock.standards.native.methods import choose_method
from beamlock.standards.native.methods.method import Equalizer
from beamlock.standards.native.methods.single_pass import SinglePass
from beamlock.standards.native.packet import PacketFormat
from beamlock.standards.native.warm_up import warm_up_frame
from beamlock.standards.standard import Options

_PLAIN = Options()


class FrameDecoder:
    """Decodes each frame on its own, by the configured method."""

    def __init__(self, config: Config, equalizer: Equalizer | None = None) -> None:
        self._config = config
        self._layout = layout = layout_of(config)
        self._read = WindowReader(config)
        self.margin_samples = config.taps + self._read.margin_samples
        """How many samples before and after a frame `decode` may read."""
        decoders = user_decoders(config)
        self._method = choose_method(config, layout, decoders, equalizer)
        self.fitter = FrameFitter(layout, decoders)
        self.is_single_pass = isinstance(self._method, SinglePass)
        """Whether the method makes one pass. Remedies are then off, to keep comparisons fair."""

    def warm_up(self) -> None:
        """Make the FFT plans and tables now, so that no frame has to wait for one."""
        frame = warm_up_frame(self._config)
        self.decode(
            frame, 0, 0, Options(channels=self._config.needs_channels, may_retry=lambda: False)
        )
        self._method.warm_up()

    def decode(
        self,
        samples: Samples,
        first_sample: int,
        start: int,
        options: Options = _PLAIN,
        budget: Budget | None = None,
    ) -> Frame:
        """Decode the frame at `start`; `samples[instant, antenna]` begins at `first_sample`.

        Without a `budget` of the caller's, the frame gets its own.
        """
        first, layout = start - first_sample, self._layout
        if budget is None:
            budget = Budget.for_frames(1, self._config.sync.effort, options.may_retry)
        training = self._read(samples, first + layout.cyclic_prefix, layout.fft_size)
        # Damage further in shows by its effect, which saves a pass over every frame.
        clean = without_damage if is_damaged(training) else lambda frame: frame

        def frame_at(move: int) -> Samples:
            return clean(self._read(samples, first + move, layout.frame_samples))

        precise = (options.symbols and not options.for_display) or options.channels
        with np.errstate(all="ignore"):
            heard, frame, offset = self._method.receive(frame_at, budget, precise)
        users = [self.fitter.decoder_of(each).result(*each, options.symbols) for each in heard]
        if options.channels and heard:
            fit = self.fitter(frame, self.fitter.guesses(heard))
            users = [
                replace(
                    user, channel=channel, carriers=layout.carriers, noise_power=fit.noise_power
                )
                for user, channel in zip(users, fit.channels, strict=True)
            ]
        return Frame(
            sample=start + offset,
            users=tuple(users),
            clipped=clipped_share(training),
            retries_skipped=budget.was_refused,
            remedies=budget.tally,
        )


def user_decoders(config: Config) -> list[UserDecoder]:
    layout = layout_of(config)
    return [
        UserDecoder(layout, allocation, user.id, PacketFormat(layout, user))
        for user, allocation in zip(config.users, layout.users, strict=True)
    ]
