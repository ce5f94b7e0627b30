"""One user's packets as bursts, on a schedule that every user can work out alone."""

import itertools
import math
from collections.abc import Iterable, Iterator
from io import BufferedIOBase

import numpy as np

from beamlock import Config, Transmitter
from beamlock.dtypes import Samples
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_drivers.soapy.sending.sink import Sink
from beamlock_drivers.source import InputError

_SHORTEST_DEFAULT_INTERVAL_S = 0.01  # a hundred writes a second are easy for any host
_PEAK = 0.999  # some drivers wrap round beyond full scale, which is far worse than clipping
_TAIL_SAMPLES = 16  # zeros that flush the radio's filters, and leave its converter at rest


class Schedule:
    """Slots `interval_s` apart, counted anew from `offset_s` after each whole second.

    So two radios on one PPS agree on the slots even if they disagree on which second it is.
    """

    def __init__(self, config: Config, interval_s: float | None, offset_s: float) -> None:
        self._rate_hz = rate_hz = config.waveform.sample_rate_hz
        frame_samples = config.waveform.frame_samples
        if interval_s is None:
            two_frames_s = math.ceil(2000 * frame_samples / rate_hz) / 1000
            interval_s = min(max(_SHORTEST_DEFAULT_INTERVAL_S, two_frames_s), 1)
        if not (0 <= interval_s <= 1 and round(interval_s * rate_hz) >= frame_samples):
            raise InputError(
                f"--interval must lie between a frame's {frame_samples / rate_hz:.6g} s and 1 s"
            )
        if not 0 <= offset_s < interval_s:
            raise InputError(f"--offset must lie from 0 to below the interval, {interval_s:g} s")
        self.interval_samples = round(interval_s * rate_hz)
        self.offset_samples = round(offset_s * rate_hz)
        self._slots_per_second = max(1, int(rate_hz // self.interval_samples))

    def next_slot_ns(self, earliest_ns: int) -> int:
        offset_ns = self._nanoseconds(self.offset_samples)
        second, within_ns = divmod(earliest_ns - offset_ns, 10**9)
        slot = math.ceil((within_ns - 0.5) * self._rate_hz / 1e9 / self.interval_samples)
        if slot >= self._slots_per_second:
            second, slot = second + 1, 0
        return second * 10**9 + offset_ns + self._nanoseconds(slot * self.interval_samples)

    def _nanoseconds(self, samples: int) -> int:
        return round(samples * 1e9 / self._rate_hz)


def pattern_payloads(size: int) -> Iterator[bytes]:
    """Byte i of packet n is (n + i) % 256."""
    ramp = bytes(range(256)) * (size // 256 + 2)
    return (ramp[start : start + size] for start in itertools.cycle(range(256)))


def stream_payloads(stream: BufferedIOBase, size: int) -> Iterator[bytes]:
    """A pipe's bytes go out as they come, without waiting for a packet to fill."""
    read = stream.read if stream.seekable() else stream.read1
    return iter(lambda: read(size), b"")


def frames(
    transmitter: Transmitter, payloads: Iterable[bytes], level_dbfs: float
) -> Iterator[Samples]:
    for sequence, payload in enumerate(payloads):
        frame = transmitter.frame(payload, sequence) * np.float32(10 ** (level_dbfs / 20))
        yield np.clip(frame.view(np.float32), -_PEAK, _PEAK).view(np.complex64)


def send_to_radio(bursts: Iterable[Samples], schedule: Schedule, sink: Sink) -> Iterator[None]:
    """Yields after each burst. One that is not ready in time takes a later slot."""
    for burst in bursts:
        tail = min(_TAIL_SAMPLES, schedule.interval_samples - burst.size)
        sink.send(np.pad(burst, (0, tail)), schedule.next_slot_ns)
        yield


def send_to_file(
    bursts: Iterable[Samples], schedule: Schedule, writer: SigmfWriter
) -> Iterator[None]:
    """Yields after each burst. The silence between them is written too."""
    writer.write(np.zeros((schedule.offset_samples, 1), np.complex64))
    for burst in bursts:
        writer.write(np.pad(burst, (0, schedule.interval_samples - burst.size))[:, None])
        yield
