"""What was really sent. The receiver never sees it."""

from dataclasses import dataclass

import numpy as np

from beamlock import Config
from beamlock.dtypes import Samples
from beamlock.standards.native.layout import Layout
from beamlock_tools.simulator.channels import Rays, phasors


@dataclass(frozen=True, kw_only=True)
class UserTruth:
    user: int
    start: int
    """When it began its frame, before any delay: the frame's `start` plus its offset."""
    sequence: int
    payload: bytes
    symbols: Samples
    """The data symbols, in the order sent."""
    cfo: float
    doa_deg: float | None
    """None for a measured response."""
    snr_db: float
    delay_samples: float
    clock_ppm: float
    taps: Samples
    """The channel at the frame's start, [tap, antenna], with every gain but without the CFO."""
    first_tap: int
    """The delay of `taps[0]`, which a fractional delay's ringing makes negative."""
    elevation_deg: float | None = None
    rays: Rays | None = None
    """Where the channel is a few plane waves. Their delays count from `start` + `delay_samples`."""

    def response(self, config: Config) -> Samples:
        """The channel as [active carrier, antenna]."""
        delays = self.first_tap + np.arange(len(self.taps))
        cycles = np.outer(Layout(config.waveform).carriers, delays) / config.waveform.fft_size
        response: Samples = phasors(-2 * np.pi * cycles) @ self.taps
        return response


@dataclass(frozen=True, kw_only=True)
class FrameTruth:
    index: int
    start: int
    """When it was sent, before any offset or delay."""
    users: tuple[UserTruth, ...]
    """Those who sent in it, which may be nobody."""
