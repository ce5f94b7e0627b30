"""The receiving radios: what they add to the signal and how they spoil it."""

import math

import numpy as np
from scipy.signal import fftconvolve

from beamlock.dtypes import Samples
from beamlock_tools.simulator.channels import complex_normal, phasors, sum_waves
from beamlock_tools.simulator.delay import delay_filters
from beamlock_tools.simulator.scene import Scene, bounds


def unbalance(samples: Samples, gain_db: float, phase_deg: float) -> Samples:
    """Pass through a mixer whose Q branch is too strong and not square to I."""
    if not gain_db and not phase_deg:
        return samples
    skew = 10 ** (gain_db / 20) * np.exp(1j * math.radians(phase_deg))
    mixed: Samples = complex(1 + skew) / 2 * samples + complex(1 - skew) / 2 * samples.conj()
    return mixed


class Radios:
    """One draw of a scene's `Frontend`.

    `gains` (complex) and `delay_samples` are each antenna's errors. `noise_power` is that of an
    antenna with none.
    """

    def __init__(self, scene: Scene, rng: np.random.Generator) -> None:
        self._scene, self._rng = scene, rng
        frontend = scene.frontend
        gain, noise, phase, delay, dc_phase = rng.uniform(-1, 1, (5, scene.config.array.antennas))
        self.gains = phasors(np.radians(frontend.phase_spread_deg * phase))
        self.gains *= 10 ** (frontend.gain_spread_db * gain / 20)
        self.gains[list(frontend.dead_antennas)] = 0
        self.delay_samples = frontend.max_delay_samples * (delay + 1) / 2

        levels_db = [max(scene.noise_step_db, 0), *(tone.power_db for tone in scene.tones)]
        levels_db += [max(bounds(sender.snr_db)) for sender in scene.senders]
        levels_db += [burst.power_db for burst in scene.bursts]
        levels_db += [click.power_db for click in scene.clicks]
        levels_db += [device.power_db for device in scene.bluetooth]
        levels_db += [scene.busy_band.power_db] if scene.busy_band else []
        levels_db += [] if frontend.dc_db is None else [frontend.dc_db]
        total = sum(10 ** (level_db / 10) for level_db in levels_db)
        self.noise_power: float = 2 * 10 ** (frontend.level_dbfs / 10) / total

        noise_rms = math.sqrt(self.noise_power) * np.abs(self.gains)
        unequal = 10 ** (frontend.noise_spread_db * noise / 20)
        self._noise_rms = (noise_rms * unequal).astype(np.float32).repeat(2)
        self._dc = None
        if frontend.dc_db is not None:
            self._dc = phasors(np.pi * dc_phase) * noise_rms * 10 ** (frontend.dc_db / 20)

    def shape(self, first_tap: int, taps: Samples, cfo: float = 0) -> tuple[int, Samples]:
        """Put each antenna's gain and delay into channel taps [..., tap, antenna]."""
        taps = taps * self.gains
        if not self.delay_samples.any():
            return first_tap, taps
        # An antenna delays the sender's turning carrier too.
        taps *= phasors(
            -2 * np.pi * cfo / self._scene.config.waveform.fft_size * self.delay_samples
        )
        first, filters = delay_filters(self.delay_samples)
        return first_tap + first, fftconvolve(taps, filters[None], axes=-2)

    def plane_wave(self, power_db: float, doa_deg: float) -> Samples:
        """[antenna]: what each gives for a wave of that power over the noise."""
        amplitude = math.sqrt(self.noise_power * 10 ** (power_db / 10))
        wave = sum_waves(np.full(1, amplitude, np.complex64), [doa_deg], 0.0, self._scene.config)
        received: Samples = wave * self.gains
        return received

    def background(self, first_sample: int, count: int) -> Samples:
        """Noise and tones, [instant, antenna]."""
        scene = self._scene
        samples = complex_normal(self._rng, (count, scene.config.array.antennas))
        axes = samples.view(np.float32)
        axes *= self._noise_rms
        instants = np.arange(first_sample, first_sample + count)
        if scene.noise_step_db:
            raised = instants // scene.noise_step_samples % 2 == 1
            samples[raised] *= 10 ** (scene.noise_step_db / 20)
        for tone in scene.tones:
            wave = self.plane_wave(tone.power_db, tone.doa_deg)
            cycles = tone.carrier / scene.config.waveform.fft_size * instants
            samples += np.outer(phasors(2 * np.pi * cycles), wave)
        return samples

    def digitize(self, samples: Samples) -> Samples:
        """Mix down and convert. May overwrite `samples`."""
        frontend = self._scene.frontend
        samples = unbalance(samples, frontend.iq_gain_db, frontend.iq_phase_deg)
        if self._dc is not None:
            samples += self._dc
        if frontend.bits is not None:
            steps = 2 ** (frontend.bits - 1)
            axes = samples.view(np.float32)
            axes[:] = np.clip(np.rint(axes * steps), -steps, steps - 1) / steps
        return samples
