"""The paper's methods on radios with DC offsets, which its model leaves out."""

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.phy.frame_fit import FrameFitter
from beamlock.phy.user_decoder import UserDecoder
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.equalizer import PaperEqualizer
from beamlock.standards.native.methods.method import FrameAt, Reception
from beamlock.standards.native.methods.single_pass import SinglePass

# Signal and noise alone give 1, and pass this once in 50 frames on one antenna; never on many.
_DC_OVER_CHANCE = 4.0
# Each refit of the offsets rests on better decisions. More add no packet.
_REFITS = 4


class PaperMethod(SinglePass):
    """A frame without DC is received just as the paper does."""

    def __init__(self, config: Config, layout: Layout, decoders: list[UserDecoder]) -> None:
        super().__init__(PaperEqualizer(config), config, layout, decoders)
        self._fitter = FrameFitter(config, layout, decoders)
        self._independent_samples = layout.carriers.size * (1 + config.waveform.data_blocks)

    def receive(self, frame_at: FrameAt, retries: bool, precise: bool = True) -> Reception:
        frame = frame_at(0)
        dc = self._likely_dc(frame)
        if dc is None:
            return super().receive(lambda _: frame, retries)
        reception = self._without(frame, dc)
        for _ in range(_REFITS):
            if all(each.decoded.contents for each in reception.heard):
                break
            fit = self._fitter(frame, self._fitter.guesses(reception.heard))
            reception = self._without(frame, fit.dc)
        return reception

    def _without(self, frame: Samples, dc: Samples) -> Reception:
        return super().receive(lambda _: frame - dc, False)

    def _likely_dc(self, frame: Samples) -> Samples | None:
        """The frame's mean, shrunk in each beam by the share that the users' own mean has in it."""
        mean = frame.mean(axis=0)
        beams = np.fft.fft(mean)
        block = self._fitter.blocks(frame)[0] - mean
        by_chance = np.mean(np.abs(np.fft.fft(block)) ** 2, axis=0) / self._independent_samples
        powers = np.abs(beams) ** 2
        if not np.mean(powers / by_chance) > _DC_OVER_CHANCE:
            return None
        dc_power = np.average(powers - by_chance, weights=1 / by_chance)
        dc: Samples = np.fft.ifft(beams * dc_power / (dc_power + by_chance)).astype(np.complex64)
        return dc
