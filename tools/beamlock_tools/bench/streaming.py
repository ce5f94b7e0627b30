"""One run of the real daemon on a stream, and when each frame's packets came out."""

import itertools
import math
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import psutil
from msgspec.structs import replace

from beamlock import Config, Packet, Status, Subscriber
from beamlock.dtypes import Doubles
from beamlock.standards import describe
from beamlock_drivers.settings import SoapySettings, SourceSettings, ZmqSettings
from beamlock_drivers.zeromq.sender import ZmqSender
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.machine import on_cores
from beamlock_tools.local_daemon import ANY_PORT, LocalDaemon

MESSAGE_BYTES = 1 << 19
# A message's first sample waits for its last, which is part of the latency.
_LONGEST_MESSAGE_S = 0.001
_PATIENCE_S = 60.0
_SETTLE_S = 0.1
_DRAIN_S = 3.0
_RADIO_MODULE = "libvirtual_radio.so"
# An overload that buffers still hide shows as delay that grows by this share of the run.
_MOST_SLIP = 0.02


class Reading(NamedTuple):
    """A status, beside what was seen from outside as it came."""

    status: Status
    at_s: float
    workers_cpu_s: float


@dataclass(frozen=True)
class Trial:
    """What came of one run of the daemon."""

    status: Status
    frame_s: float
    due_s: Doubles
    """When each frame that gave packets ended, from the time of the stream's first sample."""
    arrivals_s: Doubles
    """When the last packet of each came."""
    delivered: int
    readings: Sequence[Reading] = ()

    @property
    def latencies_s(self) -> Doubles:
        """From when a frame's last sample was due, so a sender that is held up hides nothing."""
        return self.arrivals_s - self.due_s

    @property
    def pace(self) -> float:
        """The stream's seconds that went through in a second."""
        settled = len(self.due_s) // 10
        elapsed_s = self.arrivals_s[-1] - self.arrivals_s[settled]
        return float((self.due_s[-1] - self.due_s[settled]) / elapsed_s)

    @property
    def fault(self) -> str | None:
        """Why the daemon did not hold this rate; None if it did."""
        status = self.status
        for counter in ("frames_dropped", "samples_skipped", "samples_lost", "overflows"):
            if count := getattr(status, counter):
                return f"{count} {counter.replace('_', ' ')}"
        if len(self.due_s) < 2:
            return "no packets came"
        lags = self.latencies_s
        slip_s = np.median(lags[-max(len(lags) // 10, 1) :]) - lags.min()
        allowed_s = max(_MOST_SLIP * self.due_s[-1], 2 * self.frame_s)
        return f"it fell {slip_s * 1e3:.0f} ms behind" if slip_s > allowed_s else None


def ci16_sender(loop: Loop, socket: Literal["push", "pub"]) -> ZmqSender:
    antennas = loop.config.array.antennas
    return ZmqSender(ANY_PORT, channels=antennas, socket=socket, datatype="ci16_le")


def from_zeromq(
    loop: Loop,
    socket: Literal["pull", "sub"],
    seconds: float,
    rate_hz: float | None,
    cores: Sequence[int] = (),
) -> Trial:
    """Send for so long at `rate_hz`, or with None as fast as the daemon takes it.

    The daemon runs on `cores`, by default those of this thread.
    """
    sender = ci16_sender(loop, "push" if socket == "pull" else "pub")
    try:
        config = daemon_config(loop.config, ZmqSettings(sender.endpoint, socket), rate_hz)
        pacer = _Pacer(sender, loop, seconds, rate_hz)
        with on_cores(cores):
            daemon = LocalDaemon(config)
        with daemon, Subscriber(daemon.endpoint, ["data/"]) as subscriber:
            await_reading(daemon, subscriber)
            pacer.start()
            try:
                # A `pub` socket whose queue is full may drop the stream's end too.
                most_s = seconds + _DRAIN_S if socket == "sub" else math.inf
                heard, readings = _listen(loop, daemon, subscriber, most_s)
            finally:
                pacer.stop()
            assert subscriber.status is not None
            return _trial(loop, rate_hz, subscriber.status, heard, readings, pacer.started_at)
    finally:
        sender.close(wait=False)


def from_radio(loop: Loop, modules: Path, seconds: float, rate_hz: float) -> Trial:
    """The radio keeps its own time, so only changes in this trial's latencies mean anything."""
    # With these as the only modules, none is loaded that searches the network for radios.
    variables = {"SOAPY_SDR_PLUGIN_PATH": str(modules), "SOAPY_SDR_ROOT": str(modules)}
    with loop.recorded(loop.frames) as capture, _environment(variables):
        source = SoapySettings((f"driver=virtual,capture={capture}",), center_frequency_hz=2.4e9)
        config = daemon_config(loop.config, source, rate_hz)
        with LocalDaemon(config) as daemon, Subscriber(daemon.endpoint, ["data/"]) as subscriber:
            heard, readings = _listen(loop, daemon, subscriber, seconds)
            assert subscriber.status is not None
            return _trial(loop, rate_hz, subscriber.status, heard, readings, 0.0)


def virtual_radio_folder() -> Path | None:
    """On SoapySDR's search path, or where the checkout builds it."""
    folders = [Path(p) for p in os.environ.get("SOAPY_SDR_PLUGIN_PATH", "").split(":") if p]
    folders.append(Path(__file__).resolve().parents[3] / "build" / "virtual_radio")
    return next((f.absolute() for f in folders if (f / _RADIO_MODULE).is_file()), None)


class _Pacer(threading.Thread):
    """Sends each message when its last sample is due, as a radio would."""

    def __init__(self, sender: ZmqSender, loop: Loop, seconds: float, rate_hz: float | None):
        super().__init__(daemon=True)
        self._sender, self._loop, self._seconds, self._rate_hz = sender, loop, seconds, rate_hz
        self._samples = loop.ci16
        self._stopping = threading.Event()
        self.started_at = 0.0

    def run(self) -> None:
        if not self._is_heard():
            return
        samples, frame = self._samples, self._loop.frame_samples
        step = MESSAGE_BYTES // samples[0].nbytes
        if self._rate_hz:
            step = min(step, math.ceil(_LONGEST_MESSAGE_S * self._rate_hz))
        least = self._loop.end_of(2) + frame
        self.started_at, sent = time.monotonic(), 0
        for first in itertools.cycle(range(0, len(samples), step)):
            part = samples[first : first + step]
            sent += len(part)
            if self._rate_hz:
                time.sleep(max(self.started_at + sent / self._rate_hz - time.monotonic(), 0))
            if not self._is_heard():
                return
            self._sender.send_encoded(part.reshape(-1))
            # A frame that is cut near its end may decode or not, which would spoil the count.
            is_whole = sent % len(samples) == 0
            if is_whole and sent > least and time.monotonic() - self.started_at > self._seconds:
                break
        if self._is_heard():
            self._sender.end()

    def stop(self) -> None:
        self._stopping.set()
        self.join()

    def _is_heard(self) -> bool:
        """Wait for room, so that no send can block for ever on a daemon that has died."""
        while not self._stopping.is_set():
            if self._sender.wait_for_receiver(0.2):
                return True
        return False


def daemon_config(config: Config, source: SourceSettings, rate_hz: float | None) -> Config:
    waveform = config.waveform
    if rate_hz and describe(config).has_configured_frame:  # Other standards fix their rates.
        waveform = replace(waveform, sample_rate_hz=rate_hz)
    publish = replace(config.publish, endpoint=ANY_PORT, wait_for_subscribers=1)
    return replace(config, waveform=waveform, source=source, publish=publish)


def await_reading(daemon: LocalDaemon, subscriber: Subscriber) -> None:
    """The daemon reads once it has seen its subscriber and started its workers."""
    deadline = time.monotonic() + _PATIENCE_S
    while subscriber.status is None or not subscriber.status.workers:
        subscriber.receive(0.02)
        daemon.check()
        if time.monotonic() > deadline:
            raise RuntimeError(f"the daemon had no workers after {_PATIENCE_S:.0f} s")
    time.sleep(_SETTLE_S)


def _listen(
    loop: Loop, daemon: LocalDaemon, subscriber: Subscriber, seconds: float
) -> tuple[list[tuple[float, int]], list[Reading]]:
    """The time and frame of each right packet. The daemon is stopped `seconds` after the first."""
    readings: list[Reading] = []
    status = subscriber.status
    heard: list[tuple[float, int]] = []
    started, stopped = time.monotonic(), False
    while not subscriber.ended:
        packet, now = subscriber.receive(0.1), time.monotonic()
        if subscriber.status is not status and (status := subscriber.status):
            with suppress(psutil.Error, OSError):  # It may be ending.
                seconds_by_thread = daemon.thread_seconds().items()
                cpu_s = sum(spent for (kind, _), spent in seconds_by_thread if kind == "a worker")
                readings.append(Reading(status, now, cpu_s))
        if isinstance(packet, Packet):
            if loop.was_sent(packet.sample, packet.user, packet.payload):
                heard.append((now, loop.frame_of(packet.sample)))
        elif now - (heard[-1][0] if heard else started) > _PATIENCE_S:
            raise RuntimeError(f"the daemon gave no packet for {_PATIENCE_S:.0f} s")
        else:
            daemon.check()
        if not stopped and now > (heard[0][0] if heard else started + 2) + seconds:
            daemon.process.terminate()
            stopped = True
    return heard, readings


def _trial(
    loop: Loop,
    rate_hz: float | None,
    status: Status,
    heard: list[tuple[float, int]],
    readings: list[Reading],
    started_at: float,
) -> Trial:
    last = {frame: at - started_at for at, frame in heard}
    rate_hz = rate_hz or loop.config.waveform.sample_rate_hz
    due_s = np.array([loop.end_of(frame) for frame in last]) / rate_hz
    arrivals_s = np.array(list(last.values()))
    readings = [reading._replace(at_s=reading.at_s - started_at) for reading in readings]
    return Trial(status, loop.frame_samples / rate_hz, due_s, arrivals_s, len(heard), readings)


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
