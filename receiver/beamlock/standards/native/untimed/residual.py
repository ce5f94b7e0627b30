"""The samples without the frames that have been decoded."""

import numpy as np

from beamlock.dtypes import Samples
from beamlock.phy.spatial.canceller import fit_contribution
from beamlock.phy.user_decoder import UserDecoder
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.untimed.air import Air
from beamlock.standards.native.untimed.separator import Separated

# A path between two samples rings on either side of the delay window.
RINGING_SAMPLES = 6


def rebuild(layout: Layout, sent: Samples, cfo: float) -> Samples:
    """The samples of `sent[block, active carrier]`, whose blocks are turned as they arrived."""
    size = layout.waveform.fft_size
    instants = np.arange(-layout.waveform.cyclic_prefix, size)
    within_block = np.exp(2j * np.pi * cfo / size * (instants - (size - 1) / 2))
    signal: Samples = layout.to_time(sent)[:, instants % size] * within_block.astype(np.complex64)
    return signal.ravel()


class Residual:
    """A copy of `air`, from which frames are taken out, and to which they can be given back."""

    def __init__(self, air: Air, layout: Layout, decoders: list[UserDecoder], taps: int) -> None:
        self.air = air._replace(samples=air.samples.copy())
        self._layout, self._decoders, self._taps = layout, decoders, taps + 2 * RINGING_SAMPLES
        self._echoes: dict[tuple[int, int], tuple[Samples, Samples]] = {}
        """By user and start: where in the samples, and what was taken out there."""

    def cancel(self, frame: Separated) -> None:
        """By its packet if that passed, else by its soft decisions. An earlier fit is undone."""
        self.restore(frame)
        decoded = frame.heard.decoded
        signal = rebuild(self._layout, self._decoders[frame.user].sent(decoded)[0], decoded.cfo)
        place = self.air.cut(frame.lock.start - RINGING_SAMPLES, signal.size + self._taps - 1)
        echo = fit_contribution(place, signal)
        place -= echo
        self._echoes[frame.user, frame.lock.start] = place, echo

    def restore(self, frame: Separated) -> None:
        if taken := self._echoes.pop((frame.user, frame.lock.start), None):
            place, echo = taken
            place += echo

    def with_only(self, frames: list[Separated], start: int, count: int) -> Air:
        """A copy of those samples, in which `frames` are on air again."""
        air = Air(self.air.cut(start, count).copy(), start)
        for frame in frames:
            if taken := self._echoes.get((frame.user, frame.lock.start)):
                echo = taken[1]
                air.cut(frame.lock.start - RINGING_SAMPLES, len(echo))[:] += echo
        return air
