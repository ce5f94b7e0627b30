"""What befalls the samples at set times: strangers' noise and packets, and steps of the gain."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamlock.dtypes import Samples
from beamlock_tools.simulator.bluetooth import received_packet
from beamlock_tools.simulator.channels import complex_normal, phasors
from beamlock_tools.simulator.frontend import Radios
from beamlock_tools.simulator.scene import Scene, Span, bounds


class Signal(NamedTuple):
    first_sample: int
    samples: Samples
    """[instant, antenna]"""

    @property
    def end(self) -> int:
        return self.first_sample + len(self.samples)

    def add_to(self, samples: Samples, first_sample: int) -> None:
        low, high = max(first_sample, self.first_sample), min(first_sample + len(samples), self.end)
        if low < high:
            overlap = slice(low - self.first_sample, high - self.first_sample)
            samples[low - first_sample : high - first_sample] += self.samples[overlap]


class Disturbances:
    """Each kind has its own random stream, so that adding one redraws nothing else."""

    def __init__(self, scene: Scene, radios: Radios) -> None:
        self._scene, self._radios = scene, radios
        seeds = np.random.SeedSequence([scene.seed, 3]).spawn(5)
        self._burst_rng, self._step_rng, self._busy_rng = map(np.random.default_rng, seeds[:3])
        self._click_rng, self._bluetooth_rng = map(np.random.default_rng, seeds[3:])
        self._busy_slot, self._is_busy = -1, False

    def bursts(self, start: int) -> Iterator[Signal]:
        """The strangers' bursts on the frame at `start`."""
        waveform, rng = self._scene.config.waveform, self._burst_rng
        for burst in self._scene.bursts:
            count = round(burst.blocks * waveform.block_samples)
            anywhere = (0, max(self._scene.frame_samples - count, 0))
            at = _draw(rng, anywhere if burst.at_samples is None else burst.at_samples)
            wave = self._radios.plane_wave(burst.power_db, burst.doa_deg)
            yield Signal(start + round(at), np.outer(complex_normal(rng, (count,)), wave))

    def clicks(self, start: int, end: int) -> Iterator[Signal]:
        """The clicks on a frame that is on the air from `start` to `end`."""
        rng = self._click_rng
        for click in self._scene.clicks:
            at = round(_draw(rng, (start, max(end - click.length_samples, start))))
            wave = self._radios.plane_wave(click.power_db, click.doa_deg)
            yield Signal(at, np.outer(complex_normal(rng, (click.length_samples,)), wave))

    def bluetooth_packets(self, start: int, end: int) -> Iterator[Signal]:
        """The packets that begin while a frame is on the air, from `start` to `end`."""
        rng = self._bluetooth_rng
        for device in self._scene.bluetooth:
            at = int(rng.integers(start, end))
            first_tap, samples = received_packet(rng, device, self._scene.config, self._radios)
            yield Signal(at + first_tap, samples)

    def add_busy_band(self, samples: Samples, first_sample: int) -> None:
        """For pieces in their order."""
        band, rng = self._scene.busy_band, self._busy_rng
        if band is None:
            return
        wave = self._radios.plane_wave(band.power_db, band.doa_deg)
        length = band.stretch_samples
        for slot in range(first_sample // length, -(-(first_sample + len(samples)) // length)):
            if slot != self._busy_slot:
                self._busy_slot, self._is_busy = slot, bool(rng.random() < band.share)
            if self._is_busy:
                low = slot * length - first_sample
                part = samples[max(low, 0) : low + length]
                part += np.outer(complex_normal(rng, (len(part),)), wave)

    def step_gain(self, frame: Samples) -> None:
        """Change `frame[instant, antenna]` from the step on."""
        step, rng = self._scene.gain_step, self._step_rng
        if step is None:
            return
        at = round(_draw(rng, (1, len(frame) - 1) if step.at_samples is None else step.at_samples))
        gain = 10 ** (_draw(rng, step.gain_db) / 20)
        gain *= phasors(np.array([math.radians(_draw(rng, step.phase_deg))]))[0]
        frame[at:, list(step.antennas) or slice(None)] *= gain


def _draw(rng: np.random.Generator, span: Span) -> float:
    return rng.uniform(*bounds(span))
