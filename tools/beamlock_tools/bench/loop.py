"""Some simulated frames, repeated for as long as a measurement needs."""

import os
import shutil
import tempfile
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from beamlock import Config, Packet
from beamlock.antennas.calibration import load_calibration
from beamlock.dtypes import Samples
from beamlock.standards import describe
from beamlock_drivers.formats import sample_format
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_tools.simulator import Scene, Simulation
from beamlock_tools.simulator.scene import bounds

_MOST_FRAMES = 64


class Loop:
    """The simulator is slower than the receiver, which keeps nothing from frame to frame."""

    def __init__(self, scene: Scene, most_bytes: int) -> None:
        self.config = config = scene.config
        self.frame_samples = describe(config).frame_samples(config)
        self.frame_bytes = 8 * self.frame_samples * config.array.antennas
        mean_gap = fmean(bounds(scene.gap_samples))
        self.slot_bytes = slot_bytes = round(self.frame_bytes * (1 + mean_gap / self.frame_samples))
        """A frame with its pause."""
        self.frames = max(2, min(int(most_bytes // slot_bytes), _MOST_FRAMES))
        samples, truths = Simulation(replace(scene, frames=self.frames)).capture()
        self.samples = _uncalibrated(samples, config) if config.array.calibration else samples
        self.senders = max(len(truth.users) for truth in truths)
        self._starts = [truth.start for truth in truths]
        self._payloads = [{user.user: user.payload for user in truth.users} for truth in truths]

    @cached_property
    def ci16(self) -> NDArray[np.uint8]:
        """[instant, byte]: the samples as `ci16_le`."""
        return sample_format("ci16_le").encode(self.samples).reshape(len(self.samples), -1)

    def disregard(self, user: int) -> None:
        """From now on, that user's packets count neither as sent nor as delivered."""
        for payloads in self._payloads:
            payloads.pop(user, None)
        self.senders = max(map(len, self._payloads))

    def frame_of(self, sample: int) -> int:
        """Frames count on from one round of the loop to the next."""
        rounds, within = divmod(sample + self.frame_samples // 2, len(self.samples))
        return rounds * self.frames + bisect_right(self._starts, within) - 1

    def end_of(self, frame: int) -> int:
        rounds, within = divmod(frame, self.frames)
        return rounds * len(self.samples) + self._starts[within] + self.frame_samples

    def frames_within(self, samples: int) -> int:
        """How many whole frames the stream's first `samples` hold."""
        rounds, within = divmod(samples, len(self.samples))
        return rounds * self.frames + bisect_right(self._starts, within - self.frame_samples)

    def was_sent(self, sample: int, user: int, payload: bytes | None) -> bool:
        sent = self._payloads[self.frame_of(sample) % self.frames]
        return user in sent and sent[user] == payload

    def delivered(self, packets: Iterable[Packet]) -> int:
        """How many are the very bytes sent in their frame. A repeat counts once."""
        right = (p for p in packets if self.was_sent(p.sample, p.user, p.payload))
        return len({(self.frame_of(packet.sample), packet.user) for packet in right})

    @contextmanager
    def recorded(self, frames: int) -> Iterator[Path]:
        """A cf32 SigMF recording of so many frames, alone in a folder that goes afterwards."""
        with tempfile.TemporaryDirectory(prefix="beamlock-bench-") as folder:
            if shutil.disk_usage(folder).free < 1.1 * frames * self.slot_bytes:
                raise RuntimeError(
                    f"{Path(folder).parent} has no room for a capture of "
                    f"{frames * self.slot_bytes / 1e6:.0f} MB: set TMPDIR to another folder"
                )
            with SigmfWriter(
                Path(folder, "capture"),
                channels=self.config.array.antennas,
                sample_rate_hz=self.config.waveform.sample_rate_hz,
            ) as writer:
                for first in range(0, frames, self.frames):
                    is_whole = frames - first >= self.frames
                    writer.write(
                        self.samples[: None if is_whole else self.end_of(frames - first - 1)]
                    )
            # Otherwise the kernel would write it back in the middle of a measurement.
            with writer.data_path.open("rb") as data:
                os.fsync(data.fileno())
            yield writer.meta_path


def _uncalibrated(samples: Samples, config: Config) -> Samples:
    """Give the antennas the errors that the set-up's calibration takes out."""
    assert config.array.calibration is not None
    calibration = load_calibration(config.array.calibration, config)
    turns = np.outer(np.fft.fftfreq(len(samples)), calibration.delay_samples)
    gains = np.where(calibration.gains == 0, 1, calibration.gains)
    spectrum = np.fft.fft(samples, axis=0) * np.exp(-2j * np.pi * turns) / gains
    return np.ascontiguousarray(np.fft.ifft(spectrum, axis=0), np.complex64)
