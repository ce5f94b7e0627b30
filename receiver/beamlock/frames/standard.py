"""Our own waveform as a `Standard`."""

from beamlock.acquisition.finder import FrameFinder
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.frames.decoder import FrameDecoder
from beamlock.results import Frame
from beamlock.standard import Wants

# Longer stretches repeat less of the search, and make a frame wait longer.
_STRETCH_FRAMES = 2


class BeamlockStandard:
    def __init__(self, config: Config) -> None:
        self._finder, self._decoder = FrameFinder(config), FrameDecoder(config)
        waveform = config.waveform
        self.stretch_samples = _STRETCH_FRAMES * waveform.frame_samples
        self.same_frame_samples = waveform.block_samples
        self.before_samples = 2 * waveform.block_samples + self._decoder.margin_samples
        self.after_samples = self._finder.lookahead_samples

    def warm_up(self) -> None:
        self._finder.warm_up()
        self._decoder.warm_up()

    def receive(
        self, samples: Samples, first_sample: int, start: int, stop: int, wants: Wants
    ) -> list[Frame]:
        return [
            self._decoder.decode(samples, first_sample, frame_start, wants)
            for stretch in range(start, stop, self.stretch_samples)
            for frame_start in self._starts(samples, first_sample, stretch)
        ]

    def _starts(self, samples: Samples, first_sample: int, stretch: int) -> list[int]:
        stop, slack = stretch + self.stretch_samples, self.same_frame_samples // 2
        self._finder.restart(max(stretch - self.same_frame_samples, first_sample))
        window = samples[: max(stop + self.after_samples - first_sample, 0)]
        found = self._finder.find(window, first_sample, final=True)
        return [start for start in found if stretch - slack <= start < stop]
