"""The description of what to simulate."""

from dataclasses import dataclass, replace
from math import inf
from typing import Literal, Self

from beamlock import Config
from beamlock.antennas.shapes import stated_shape
from beamlock.config.schema import BITS_PER_SYMBOL, Modulation
from beamlock.standards import PACKAGES, describe, named
from beamlock_drivers.source import InputError
from beamlock_tools.simulator.channels import ChannelModel, LineOfSight, OneRing

Span = float | tuple[float, float]
"""A value, or the bounds between which it is drawn uniformly."""

Motion = Literal["fixed", "redraw", "drift"]

_DECIBELS = (-200, 200)


def bounds(span: Span) -> tuple[float, float]:
    return span if isinstance(span, tuple) else (span, span)


def _check(owner: object, **limits: tuple[float, float]) -> None:
    for name, (least, most) in limits.items():
        value = getattr(owner, name)
        if value is not None and not least <= bounds(value)[0] <= bounds(value)[1] <= most:
            raise InputError(
                f"{name} is {value}; it must lie from {least:g} to {most:g}, low end first"
            )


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
    offset_samples: Span = 0.0
    """How many whole samples after the scene's frame its own begins: no common timing.

    It never begins before its last frame has ended.
    """
    leak_dbc: float | None = None
    """Its carrier leaks all the time, this far above its frames' power."""
    elevation_deg: Span = 0.0
    modulation: Modulation | None = None
    """What it sends, whatever the configuration says. Not for 802.11."""
    doppler_hz: float | None = None
    """Its own Doppler spread, in place of that of the scene's one-ring channel."""
    rate_mbps: float | None = None
    """802.11 only: the 802.11a/g rate of all its frames, as at 20 MS/s. By default any rate."""
    length_bytes: int | None = None
    """802.11 only: the length of its frames, where that fits in the scene's. By default any."""

    def __post_init__(self) -> None:
        _check(self, id=(0, 65535), doa_deg=(0, 360), snr_db=_DECIBELS, cfo=(-2048, 2048))
        _check(self, clock_ppm=(-1000, 1000), phase_noise_deg=(0, 360), activity=(0, 1))
        _check(self, iq_gain_db=(-20, 20), iq_phase_deg=(-90, 90), leak_dbc=_DECIBELS)
        _check(self, elevation_deg=(-90, 90))
        if self.modulation not in (None, *BITS_PER_SYMBOL):
            known = ", ".join(BITS_PER_SYMBOL)
            raise InputError(f"modulation is {self.modulation!r}; it must be one of {known}")


@dataclass(frozen=True)
class Tone:
    """A carrier that arrives as a plane wave."""

    carrier: float
    """Its frequency, in carrier spacings."""
    power_db: float
    """Over the noise at one antenna."""
    doa_deg: float = 90.0

    def __post_init__(self) -> None:
        _check(self, carrier=(-2048, 2048), power_db=_DECIBELS, doa_deg=(0, 360))


@dataclass(frozen=True)
class NoiseBurst:
    """A stranger's white noise, which arrives as a plane wave once in every frame."""

    power_db: float
    """Over the noise at one antenna."""
    doa_deg: float = 85.0
    blocks: float = 2.0
    at_samples: Span | None = None
    """From the frame's start to the burst's. By default anywhere within the frame."""

    def __post_init__(self) -> None:
        _check(self, power_db=_DECIBELS, doa_deg=(0, 360))


@dataclass(frozen=True)
class Click:
    """A few samples of white noise, which arrive as a plane wave somewhere in every frame."""

    power_db: float
    """Over the noise at one antenna."""
    doa_deg: float = 85.0
    length_samples: int = 10

    def __post_init__(self) -> None:
        _check(self, power_db=_DECIBELS, doa_deg=(0, 360), length_samples=(1, inf))


@dataclass(frozen=True)
class Bluetooth:
    """A GFSK packet of 1 Mbit/s that begins in every frame, each time at another whole MHz."""

    power_db: float
    """Over the noise at one antenna."""
    doa_deg: float = 85.0
    channel: ChannelModel = LineOfSight()  # noqa: RUF009 (it is frozen)
    """Drawn anew for each packet. The default is a plane wave."""
    duration_us: Span = (126.0, 366.0)
    """By default from a bare header to a full slot's packet."""
    hop_mhz: tuple[int, int] = (-8, 8)
    """The lowest and the highest of its frequencies, from the band's centre."""

    def __post_init__(self) -> None:
        _check(self, power_db=_DECIBELS, doa_deg=(0, 360), duration_us=(1, 10_000))


@dataclass(frozen=True)
class BusyBand:
    """A stranger's white noise, a plane wave that is on in a `share` of all time slots."""

    power_db: float
    """Over the noise at one antenna."""
    doa_deg: float = 85.0
    stretch_samples: int = 700
    """The length of a slot."""
    share: float = 0.5

    def __post_init__(self) -> None:
        _check(self, power_db=_DECIBELS, doa_deg=(0, 360), stretch_samples=(1, inf), share=(0, 1))


@dataclass(frozen=True)
class GainStep:
    """The radios' gain steps once in every frame, noise and all, and returns at the frame's end."""

    gain_db: Span
    antennas: tuple[int, ...] = ()
    """By default all."""
    at_samples: Span | None = None
    """From the frame's start to the step. By default anywhere within the frame."""
    phase_deg: Span = 0.0

    def __post_init__(self) -> None:
        _check(self, gain_db=_DECIBELS, phase_deg=(-180, 180))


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

    def __post_init__(self) -> None:
        _check(self, gain_spread_db=(0, 60), noise_spread_db=(0, 60), phase_spread_deg=(0, 180))
        _check(self, dc_db=_DECIBELS, level_dbfs=_DECIBELS, bits=(1, 24))
        _check(self, iq_gain_db=(-20, 20), iq_phase_deg=(-90, 90))


@dataclass(frozen=True)
class Scene:
    config: Config
    senders: tuple[Sender, ...]
    channel: ChannelModel = OneRing()  # noqa: RUF009 (it is frozen)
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
    bursts: tuple[NoiseBurst, ...] = ()
    busy_band: BusyBand | None = None
    gain_step: GainStep | None = None
    clicks: tuple[Click, ...] = ()
    bluetooth: tuple[Bluetooth, ...] = ()

    def __post_init__(self) -> None:
        _check(self, frames=(0, inf), gap_samples=(0, inf), tail_samples=(0, inf), seed=(0, inf))
        _check(self, drift_frames=(1, inf), noise_step_db=_DECIBELS, noise_step_samples=(1, inf))
        within_a_block = (0, self.config.waveform.block_samples)
        _check(self.frontend, max_delay_samples=within_a_block)
        frame_samples = self.frame_samples
        for sender in self.senders:
            _check(sender, delay_samples=within_a_block, offset_samples=(0, frame_samples))
            self._check_own_settings(sender)
        for click in self.clicks:
            _check(click, length_samples=(1, frame_samples))
        highest_mhz = (self.config.waveform.sample_rate_hz / 1e6 - 1) / 2
        for device in self.bluetooth:
            if highest_mhz < 0:
                raise InputError("a Bluetooth packet needs a sample rate of 1 MS/s or more")
            _check(device, hop_mhz=(-highest_mhz, highest_mhz))
        for burst in self.bursts:
            _check(burst, blocks=(0, describe(self.config).frame_blocks(self.config)))
            _check(burst, at_samples=(-frame_samples, frame_samples))
        if self.gain_step:
            _check(self.gain_step, at_samples=(0, frame_samples))
        if isinstance(self.channel, OneRing):
            _check(self.channel, spread_deg=(0, 180), taps=(1, self.config.waveform.fft_size))
            _check(self.channel, doppler_hz=(0, self.config.waveform.sample_rate_hz))
        for echo in self.channel.echoes if isinstance(self.channel, LineOfSight) else ():
            _check(echo, delay_samples=within_a_block, gain_db=_DECIBELS)
            _check(echo, doa_deg=(0, 360), elevation_deg=(-90, 90))
        for sender in self.senders:
            _check(sender, doa_deg=(0, stated_shape(self.config.array).widest_doa_deg))
        if len({sender.id for sender in self.senders}) < len(self.senders):
            raise InputError("two senders have the same id; give each its own")
        antennas = self.config.array.antennas
        if not all(0 <= antenna < antennas for antenna in self.frontend.dead_antennas):
            raise InputError(f"dead_antennas must lie from 0 to {antennas - 1}")
        if self.gain_step and not set(self.gain_step.antennas) <= set(range(antennas)):
            raise InputError(f"a gain step's antennas must lie from 0 to {antennas - 1}")

    def _check_own_settings(self, sender: Sender) -> None:
        waveform = self.config.waveform
        _check(sender, doppler_hz=(0, waveform.sample_rate_hz))
        if sender.doppler_hz is not None and not isinstance(self.channel, OneRing):
            raise InputError("a sender's doppler_hz needs the one-ring channel")
        for name in (name for standard in PACKAGES for name in named(standard).sender_settings):
            is_taken = name in describe(self.config).sender_settings
            if getattr(sender, name) is not None and not is_taken:
                raise InputError(f"a sender of the standard {waveform.standard} takes no {name}")

    @property
    def frame_samples(self) -> int:
        """The room for each frame. Where a standard's frames differ, they may be shorter."""
        return describe(self.config).frame_samples(self.config)

    def without_cfo(self) -> Self:
        """The same channels, payloads and noise from perfectly tuned senders."""
        return replace(self, senders=tuple(replace(sender, cfo=0.0) for sender in self.senders))
