"""One sender, frame after frame: its payloads, its oscillator and its channel."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beamlock.dtypes import Doubles, Samples
from beamlock.standards import describe
from beamlock_tools.simulator.channels import OneRing, Place, Rays, phasors
from beamlock_tools.simulator.delay import delay_filters, resample
from beamlock_tools.simulator.frontend import Radios, unbalance
from beamlock_tools.simulator.scene import Scene, bounds
from beamlock_tools.simulator.truth import UserTruth

_SPANS = ("doa_deg", "snr_db", "cfo", "delay_samples", "clock_ppm")


@dataclass(frozen=True)
class Arrival:
    """A sender's frame at the array: `copies @ taps`, from `first_sample` on."""

    first_sample: int
    copies: Samples
    """[instant, tap]: the signal, delayed by each tap and turned by the oscillator."""
    taps: Samples
    truth: UserTruth


@dataclass(frozen=True)
class Leak:
    """A sender's carrier at the array."""

    steps_rad: Doubles
    """[Doppler line], the turn from one sample to the next."""
    gains: Samples
    """[Doppler line, antenna]"""

    def add_to(self, samples: Samples, first_sample: int) -> None:
        instants = np.arange(first_sample, first_sample + len(samples))
        samples += phasors(np.outer(instants, self.steps_rad)) @ self.gains


@dataclass(frozen=True)
class _State:
    doa_deg: float | None
    snr_db: float
    cfo: float
    delay_samples: float
    clock_ppm: float
    first_tap: int
    taps: Samples
    """[Doppler line, tap, antenna]"""
    doppler_hz: tuple[float, ...]
    elevation_deg: float | None
    rays: Rays | None


class Link:
    def __init__(self, scene: Scene, index: int, radios: Radios) -> None:
        self._scene, self._index, self._radios = scene, index, radios
        self._sender = sender = scene.senders[index]
        standard = describe(scene.config)
        settings = {name: getattr(sender, name) for name in standard.sender_settings}
        self._traffic = standard.traffic(scene.config, sender.id, **settings)
        self._channel = scene.channel
        if sender.doppler_hz is not None and isinstance(scene.channel, OneRing):
            self._channel = replace(scene.channel, doppler_hz=sender.doppler_hz)
        # Where senders wait for each other, those with an offset do not, and collide.
        polite = [
            s.id
            for s in scene.senders
            if standard.senders_take_turns and bounds(s.offset_samples) == (0, 0)
        ]
        self._turn = (polite.index(sender.id), len(polite)) if sender.id in polite else (0, 1)
        # A stream for each purpose, so that changing one thing in a scene redraws nothing else.
        seeds = np.random.SeedSequence([scene.seed, 1, sender.id]).spawn(6)
        self._channel_seed = seeds[0]
        self._channel_rng, self._span_rng, self._traffic_rng, self._phase_rng = map(
            np.random.default_rng, seeds[:4]
        )
        self._offset_rng = np.random.default_rng(seeds[4])
        self._elevation_rng = np.random.default_rng(seeds[5])
        self._elevation_deg: float | None = None
        self._offset: int | None = None
        self._free_from: int | None = None
        self._swing_phases, self._swing_rates = self._span_rng.random((2, len(_SPANS)))
        self._state: _State | None = None
        self._sent = 0

    def send(self, frame: int, start: int) -> Arrival | None:
        """Its part in the scene's frame at `start`, or None if the sender stays silent."""
        sender, waveform = self._sender, self._scene.config.waveform
        if self._state is None or self._scene.motion != "fixed":
            self._state = self._draw(frame)
        turn, senders = self._turn
        if self._traffic_rng.random() >= sender.activity or frame % senders != turn:
            return None
        start = self._own_start(start)
        state = self._state
        sequence, payload, symbols, signal = self._traffic.draw(self._traffic_rng, self._sent)
        self._sent += 1
        signal = unbalance(signal, sender.iq_gain_db, sender.iq_phase_deg)
        if state.clock_ppm:
            signal = resample(signal, state.clock_ppm)

        _, tap_count, antennas = state.taps.shape
        delayed = sliding_window_view(np.pad(signal, tap_count - 1), tap_count)[:, ::-1]
        first_sample = start + state.first_tap
        instants = np.arange(first_sample, first_sample + len(delayed))
        radians = 2 * np.pi * state.cfo / waveform.fft_size * instants
        if sender.phase_noise_deg:
            step = math.radians(sender.phase_noise_deg) / math.sqrt(waveform.block_samples)
            radians += np.cumsum(self._phase_rng.normal(0, step, instants.size))
        doppler_steps = 2 * np.pi * np.array(state.doppler_hz) / waveform.sample_rate_hz
        turns = phasors(radians[:, None] + np.outer(instants, doppler_steps))
        truth = UserTruth(
            user=sender.id,
            start=start,
            sequence=sequence,
            payload=payload,
            symbols=symbols,
            cfo=state.cfo,
            doa_deg=state.doa_deg,
            snr_db=state.snr_db,
            delay_samples=state.delay_samples,
            clock_ppm=state.clock_ppm,
            taps=np.tensordot(phasors(doppler_steps * start), state.taps, 1),
            first_tap=state.first_tap,
            elevation_deg=state.elevation_deg,
            rays=state.rays,
        )
        copies = (turns[:, :, None] * delayed[:, None, :]).reshape(instants.size, -1)
        return Arrival(first_sample, copies, state.taps.reshape(-1, antennas), truth)

    def leak(self) -> Leak | None:
        """Through the channel and with the CFO of the latest `send`."""
        state, waveform = self._state, self._scene.config.waveform
        if state is None or self._sender.leak_dbc is None:
            return None
        shifts_hz = state.cfo * waveform.carrier_spacing_hz + np.array(state.doppler_hz)
        gains = 10 ** (self._sender.leak_dbc / 20) * state.taps.sum(axis=1)
        return Leak(2 * np.pi * shifts_hz / waveform.sample_rate_hz, gains)

    def _own_start(self, start: int) -> int:
        if self._offset is None or self._scene.motion == "redraw":
            self._offset = round(self._offset_rng.uniform(*bounds(self._sender.offset_samples)))
        start += self._offset
        if self._free_from is not None:
            start = max(start, self._free_from)
        self._free_from = start + self._scene.frame_samples
        return start

    def _shares(self, frame: int) -> Doubles:
        """Where each of the sender's values lies within its span, from 0 to 1."""
        if self._scene.motion != "drift":
            return self._span_rng.random(len(_SPANS))
        swings = frame / self._scene.drift_frames * (0.75 + self._swing_rates / 2)
        shares: Doubles = (1 + np.sin(2 * np.pi * (swings + self._swing_phases))) / 2
        return shares

    def _draw(self, frame: int) -> _State:
        scene = self._scene
        low, high = np.array([bounds(getattr(self._sender, name)) for name in _SPANS]).T
        values = low + (high - low) * self._shares(frame)
        doa_deg, snr_db, cfo, delay_samples, clock_ppm = values.tolist()
        if scene.motion == "drift":
            # The same scatterers every time: they move along with the sender.
            self._channel_rng = np.random.default_rng(self._channel_seed)
        if self._elevation_deg is None or scene.motion == "redraw":
            self._elevation_deg = self._elevation_rng.uniform(*bounds(self._sender.elevation_deg))
        room_samples = max(scene.config.taps - 1 - delay_samples, 0)
        place = Place(self._index, doa_deg, room_samples, self._elevation_deg)
        paths = self._channel.draw(self._channel_rng, scene.config, place)
        first_tap, filters = delay_filters(paths.delay_samples + delay_samples)
        amplitude = math.sqrt(self._radios.noise_power * 10 ** (snr_db / 10))
        first_tap, taps = self._radios.shape(first_tap, amplitude * (filters @ paths.gains), cfo)
        return _State(
            paths.doa_deg,
            snr_db,
            cfo,
            delay_samples,
            clock_ppm,
            first_tap,
            taps,
            paths.doppler_hz,
            paths.elevation_deg,
            paths.rays,
        )
