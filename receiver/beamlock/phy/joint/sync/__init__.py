"""Who sent the training block, with which CFO, through which channel: all users together."""

from functools import lru_cache, partial

import numpy as np

from beamlock.dtypes import Doubles, Indices, Samples
from beamlock.phy.grid import ResourceGrid
from beamlock.phy.joint.sync.channels import Channels, TrainingResidual
from beamlock.phy.joint.sync.delay_spans import DelaySpans
from beamlock.phy.joint.sync.delay_window import ChannelBasis, DelayWindow
from beamlock.phy.joint.sync.window_fit import WindowFit
from beamlock.phy.training.null_distribution import NullDistribution
from beamlock.simd.columns import normalized

__all__ = ["ChannelBasis", "Channels", "JointSync", "TrainingResidual"]

# A beam's mean is plainly DC if it holds this many times what one carrier would.
_PLAIN_DC = 20.0
# Each round takes most of the DC that is left.
_DC_ROUNDS = 3
# Up to so many taps, finding the users' own delays would cost more than it saves.
_MOST_TAPS_FITTED_WHOLE = 28
# Windows come in few widths, so that they can be kept: each is this much wider than the last.
_LEAST_WIDTH, _WIDTH_STEP = 12, 1.3
_WINDOWS_KEPT = 8
# Each look at the residual finds paths some 15 dB weaker than the last.
_MOST_WIDENINGS = 4
# What a rough fit leaves inside a window is strong, and shows so many times further beyond it.
_ROUGH_BLUR = 3


class JointSync:
    """With a long prefix it fits each user only over the delays at which that user shows."""

    def __init__(self, grid: ResourceGrid, antennas: int, max_cfo: float) -> None:
        self._taps = taps = grid.taps
        self.trial_cfos = NullDistribution(grid, taps).cfo_grid(max_cfo)
        symbols = grid.trainings
        self._window = lru_cache(_WINDOWS_KEPT)(partial(DelayWindow, grid, symbols))
        self._fit = WindowFit(grid, antennas, max_cfo)
        self._everyone = list(range(len(symbols)))
        self._no_delays = np.zeros(len(symbols), np.int64)
        self._spans = None
        if taps > _MOST_TAPS_FITTED_WHOLE:
            self._spans = DelaySpans(grid, symbols, antennas, taps, self.trial_cfos)

    def usual_windows(self) -> list[DelayWindow]:
        """The windows that most frames need."""
        widths = range(1, _MOST_TAPS_FITTED_WHOLE + 1) if self._spans else [self._taps]
        return [self._window(width) for width in {self._width_for(width) for width in widths}]

    def fit_with_dc(
        self, beams: Samples, safe_snrs: Doubles | None = None
    ) -> tuple[Channels, TrainingResidual, float, Samples]:
        """Fit `scale`·`beams` − `dc`, for a block at any level. Also returns those two."""
        beams, scale, dc = normalized(beams, _PLAIN_DC)
        for _ in range(_DC_ROUNDS):
            channels, fit = self(beams, safe_snrs)
            if (dc_left := fit.dc_left()) is None:
                break
            dc += dc_left
            beams -= dc_left
        return channels, fit, scale, dc

    def __call__(
        self, beams: Samples, safe_snrs: Doubles | None = None
    ) -> tuple[Channels, TrainingResidual]:
        """Fit `beams[instant, beam]`, a training block of mean power near 1 without its prefix.

        With `safe_snrs[user]` the fit may stop once every user has about that SNR after combining.
        """
        if not self._spans:
            window = self._window(self._taps)
            return self._fit(beams, window, self._no_delays, self._everyone, safe_snrs)
        firsts, lasts = self._spans(beams).T
        for _ in range(_MOST_WIDENINGS):
            window, delays = self._place(firsts, lasts)
            shown = np.flatnonzero(lasts >= 0).tolist()
            channels, fit = self._fit(beams, window, delays, shown, safe_snrs)
            early, late = self._spans(fit.left).T
            blur = self._spans.blur_samples * (_ROUGH_BLUR if channels.is_rough else 1)
            is_outside = (early < delays - blur) | (late >= delays + window.width + blur)
            if not np.any((late >= 0) & (is_outside | (lasts < 0))):
                break
            firsts, lasts = np.minimum(firsts, early), np.maximum(lasts, late)
        return channels, fit

    def _place(self, firsts: Indices, lasts: Indices) -> tuple[DelayWindow, Indices]:
        """One width that holds every user's span, and where it begins for each."""
        width = self._width_for(int(np.max(lasts - firsts)) + 1)
        delays = np.clip((firsts + lasts + 1 - width) // 2, 0, self._taps - width)
        return self._window(width), delays

    def _width_for(self, span: int) -> int:
        width = _LEAST_WIDTH
        while width < span:
            width = round(width * _WIDTH_STEP)
        return min(width, self._taps)
