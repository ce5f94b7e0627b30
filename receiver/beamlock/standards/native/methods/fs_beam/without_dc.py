"""The paper's methods on radios with DC offsets, which its model leaves out."""

from typing import NamedTuple

import numpy as np

from beamlock.config import Config
from beamlock.dtypes import Samples
from beamlock.phy.frame_fit import FrameFitter
from beamlock.phy.user_decoder import UserDecoder
from beamlock.recovery.aligned.state import FrameAt, merit_of
from beamlock.recovery.loop import Budget, Merit, Remedy, recover
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.equalizer import PaperEqualizer
from beamlock.standards.native.methods.method import Reception
from beamlock.standards.native.methods.single_pass import SinglePass

# Signal and noise alone give 1, and pass this once in 50 frames on one antenna; never on many.
_DC_OVER_CHANCE = 4.0
# Each refit of the offsets rests on better decisions. More add no packet.
_REFITS = 4


class _Offset(NamedTuple):
    """A frame with DC, and what it gave once an estimate of that was taken out."""

    frame: Samples
    reception: Reception

    @property
    def merit(self) -> Merit:
        return merit_of(self.reception.users)

    @property
    def failures(self) -> int:
        return len(self.reception.users) - self.merit.packets


class PaperMethod(SinglePass):
    """A frame without DC is received just as the paper does."""

    def __init__(self, config: Config, layout: Layout, decoders: list[UserDecoder]) -> None:
        super().__init__(PaperEqualizer(config), config, layout, decoders)
        self._fitter = FrameFitter(layout, decoders)
        self._independent_samples = layout.carriers.size * (1 + config.waveform.data_blocks)

    def receive(self, frame_at: FrameAt, budget: Budget, precise: bool) -> Reception:
        frame = frame_at(0)
        if (dc := self._likely_dc(frame)) is None:
            return super().receive(frame_at, budget, precise)
        refit_dc = Remedy("dc", 2, lambda _: True, self._refit_dc, most_tries=_REFITS)
        return recover(_Offset(frame, self._once(frame - dc)), [refit_dc], budget).reception

    def _refit_dc(self, state: _Offset, _: bool) -> _Offset:
        fit = self._fitter(state.frame, self._fitter.guesses(state.reception.users))
        return _Offset(state.frame, self._once(state.frame - fit.dc))

    def _likely_dc(self, frame: Samples) -> Samples | None:
        """The frame's mean, shrunk in each beam by the share that the users' own mean has in it."""
        mean = frame.mean(axis=0)
        beams = np.fft.fft(mean)
        block = self._layout.cut(frame)[0] - mean
        by_chance = np.mean(np.abs(np.fft.fft(block)) ** 2, axis=0) / self._independent_samples
        powers = np.abs(beams) ** 2
        if not np.mean(powers / by_chance) > _DC_OVER_CHANCE:
            return None
        dc_power = np.average(powers - by_chance, weights=1 / by_chance)
        dc: Samples = np.fft.ifft(beams * dc_power / (dc_power + by_chance)).astype(np.complex64)
        return dc
