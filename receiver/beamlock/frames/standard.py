"""Our own waveform as a `Standard`."""

from beamlock.acquisition.finder import FrameFinder
from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.frames.decoder import FrameDecoder
from beamlock.methods.method import Equalizer
from beamlock.results import Frame
from beamlock.standard import Sighting, Wants


class BeamlockStandard:
    frames_overlap = False

    def __init__(self, config: Config, equalizer: Equalizer | None = None) -> None:
        self._finder = finder = FrameFinder(config)
        self._decoder = FrameDecoder(config, equalizer)
        self._waveform = waveform = config.waveform
        self.stretch_samples = finder.stretch_samples
        self.same_frame_samples = finder.same_frame_samples
        margin = self._decoder.margin_samples
        self._settle_samples = max(finder.after_samples, waveform.frame_samples + margin)
        self.before_samples = max(finder.before_samples, finder.same_frame_samples + margin)
        self.after_samples = max(finder.after_samples, self._settle_samples)
        self.notice_samples = waveform.frame_samples - waveform.block_samples

    def warm_up(self) -> None:
        self._finder.warm_up()
        self._decoder.warm_up()

    def receive(
        self, samples: Samples, first_sample: int, start: int, stop: int, wants: Wants
    ) -> list[Frame]:
        frames, end = [], first_sample + len(samples)
        # The last frame of a stream may lack as many samples as its channel delayed it.
        least_samples = self._waveform.frame_samples - self._waveform.cyclic_prefix
        for stretch in range(start, stop, self.stretch_samples):
            for found in self._finder.find(
                samples, first_sample, stretch, stretch + self.stretch_samples
            ):
                at = found.start
                sighting = Sighting(at, at + least_samples, at + self._settle_samples)
                if wants.admit(sighting) and sighting.stop <= end:
                    frame = self._decoder.decode(samples, first_sample, at, wants)
                    if frame.users or found.is_proven:
                        frames.append(frame)
        return frames
