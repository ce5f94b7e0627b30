"""The description of what to simulate."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from beamlock import Config
from beamlock_tools.simulator.channels import Channel, OneRing

Span = float | tuple[float, float]
"""A value, or the bounds between which it is drawn uniformly."""

Motion = Literal["fixed", "redraw", "drift"]


def bounds(span: Span) -> tuple[float, float]:
    return span if isinstance(span, tuple) else (span, span)


@dataclass(frozen=True)
class Sender:
    """One transmitter. With an id that the configuration lacks, it sends uncoded 16-QAM."""

    id: int
    doa_deg: Span = 90.0
    snr_db: Span = 10.0
    cfo: Span = (-0.2, 0.2)
    delay_samples: Span = 0.0
    """From the frame's start to the first path. Fractions need guard carriers."""
    clock_ppm: Span = 0.0
    phase_noise_deg: float = 0.0
    """The rms step of a random walk, over one block."""
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    activity: float = 1.0
    """The chance that it sends in a frame."""


@dataclass(frozen=True)
class Tone:
    """A carrier that arrives as a plane wave."""

    carrier: float
    """Its frequency, in carrier spacings."""
    power_db: float
    """Over the noise at one antenna."""
    doa_deg: float = 90.0


@dataclass(frozen=True)
class Frontend:
    """The faults of the receiving radios. Each spread is uniform within ± its value."""

    gain_spread_db: float = 0.0
    noise_spread_db: float = 0.0
    phase_spread_deg: float = 0.0
    max_delay_samples: float = 0.0
    """Each antenna is late by up to this much."""
    dead_antennas: tuple[int, ...] = ()
    """These give zeros."""
    dc_db: float | None = None
    """The power of each antenna's offset, over the noise."""
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    level_dbfs: float = -20.0
    """The rms of I and of Q with every sender at its strongest. Full scale is 1."""
    bits: int | None = None
    """The converters round to this many bits, and clip at full scale."""


@dataclass(frozen=True)
class Scene:
    config: Config
    senders: tuple[Sender, ...]
    channel: Channel = OneRing()  # noqa: RUF009 (it is frozen)
    frames: int | None = 100
    """None never ends."""
    motion: Motion = "fixed"
    """Whether channels and spans are drawn once, drawn for each frame, or swing slowly."""
    drift_frames: float = 1000.0
    """About how many frames one swing through a span and back takes."""
    gap_samples: int | tuple[int, int] = 0
    lead_samples: int = 200
    """Before the first frame. Below zero, the stream joins that frame midway."""
    tail_samples: int = 200
    frontend: Frontend = Frontend()
    tones: tuple[Tone, ...] = ()
    noise_step_db: float = 0.0
    """The noise rises by this much, and falls again, every `noise_step_samples`."""
    noise_step_samples: int = 10_000
    seed: int = 0

    def without_cfo(self) -> Self:
        """The same channels, payloads and noise from perfectly tuned senders."""
        return replace(self, senders=tuple(replace(sender, cfo=0.0) for sender in self.senders))
