"""Starts the daemon, and deals out the frames and the faults."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial

import numpy as np
import psutil
from msgspec.structs import replace

from beamlock import Config, Packet, Subscriber
from beamlock.config.schema import Publish, User, Workers
from beamlock_drivers.settings import ZmqSettings
from beamlock_tools.local_daemon import ANY_PORT, LocalDaemon
from beamlock_tools.simulator import paper_config
from beamlock_tools.soak.audit import Audit, Report
from beamlock_tools.soak.stream import FaultyStream
from beamlock_tools.terminal import progress

_WORKER_TIMEOUT_S = 1.0
_MOST_SILENCE_S = 60.0
_MOST_FRAMES_IN_FLIGHT = 300
_MEMORY_READINGS = 50
_SILENT_USER = User(9, "16qam", "conv")


def run_soak(frames: int, *, frames_per_fault: int, workers: int, seed: int) -> Report:
    config = paper_config(
        users=2, antennas=8, waveform={"data_blocks": 4}, user={"modulation": "qpsk"}
    )
    random = np.random.default_rng(seed)
    audit = Audit(config.waveform.cyclic_prefix)
    with ExitStack() as stack:
        stream = stack.enter_context(closing(FaultyStream(config, audit, random)))
        config = replace(
            config,
            source=ZmqSettings(stream.endpoint),
            publish=Publish(endpoint=ANY_PORT, wait_for_subscribers=1),
            workers=Workers(count=workers, timeout_s=_WORKER_TIMEOUT_S),
        )
        daemon = stack.enter_context(LocalDaemon(config))
        subscriber = stack.enter_context(Subscriber(daemon.endpoint, ["data/"]))
        advance = stack.enter_context(progress("soaking", frames))
        soak = _Soak(daemon, subscriber, stream, audit, random, config)
        stack.callback(soak.close)
        started = time.monotonic()
        faults = soak.faults()
        for index in range(frames):
            # The stream's own start and end are left alone, so that each loss lies within it.
            if 10 < index < frames - 10 and random.random() * frames_per_fault < 1:
                next(faults)()
            else:
                stream.traffic()
            soak.keep_pace()
            if index % max(1, frames // _MEMORY_READINGS) == 0:
                audit.memory_bytes.append(daemon.memory_bytes())
            advance(1)
        soak.await_reloads()
        stream.end()
        while not subscriber.ended:
            soak.listen(0.2)
        assert subscriber.status is not None
        return audit.report(subscriber.status, time.monotonic() - started)


class _Soak:
    """One soak test: a daemon, the faulty stream into it, and the audit of what comes out."""

    def __init__(
        self,
        daemon: LocalDaemon,
        subscriber: Subscriber,
        stream: FaultyStream,
        audit: Audit,
        random: np.random.Generator,
        config: Config,
    ) -> None:
        self._config = config
        self._daemon, self._subscriber, self._stream = daemon, subscriber, stream
        self._audit, self._random = audit, random
        self._stalled: Subscriber | None = None
        self._heard_at = time.monotonic()
        stream.while_blocked = partial(self.listen, 0)

    def faults(self) -> Iterator[Callable[[], None]]:
        """Each sends one frame. They come in shuffled rounds, so a short soak sees every kind."""
        stream = self._stream
        kinds: dict[str, Callable[[], None]] = {
            "gaps": stream.gap,
            "spoilt frames": stream.spoilt_samples,
            "bad messages": stream.bad_message,
            "pauses": stream.pause,
            "sender restarts": stream.restart,
            "killed workers": partial(self._signal_worker, signal.SIGKILL),
            "hung workers": partial(self._signal_worker, signal.SIGSTOP),
            "reloads": self._reload,
            "stalled subscribers": self._swap_stalled_subscriber,
        }
        while True:
            for name in self._random.permutation(list(kinds)).tolist():
                self._audit.faults[name] += 1
                yield kinds[name]

    def keep_pace(self) -> None:
        """Socket buffers hold thousands of frames, which would put all faults at one moment."""
        self.listen(0)
        while self._audit.in_flight > _MOST_FRAMES_IN_FLIGHT:
            self.listen(0.002)

    def listen(self, timeout_s: float) -> None:
        while isinstance(packet := self._subscriber.receive(timeout_s), Packet):
            self._audit.add_packet(packet)
            self._heard_at, timeout_s = time.monotonic(), 0
        self._daemon.check()
        if time.monotonic() - self._heard_at > _MOST_SILENCE_S:
            raise RuntimeError(f"the soak failed: no packet for {_MOST_SILENCE_S:.0f} s")

    def await_reloads(self) -> None:
        while self._audit.expected["reloads"] > getattr(self._subscriber.status, "reloads", 0):
            self.listen(0.01)

    def close(self) -> None:
        if self._stalled:
            self._stalled.close()

    def _signal_worker(self, number: int) -> None:
        # Three blows on one frame would have it skipped, so let the frames so far get through.
        while self._audit.in_flight > 10:
            self.listen(0.002)
        self.await_reloads()  # whose child process is no worker
        workers = self._daemon.workers()
        if workers:
            with suppress(psutil.NoSuchProcess):
                workers[self._random.integers(len(workers))].send_signal(number)
        self._stream.frame()

    def _reload(self) -> None:
        """A user who never sends comes and goes."""
        self.await_reloads()
        self._audit.expected["reloads"] += 1
        users = self._config.users + (_SILENT_USER,) * (self._audit.expected["reloads"] % 2)
        self._daemon.reload(replace(self._config, users=users))
        self._stream.frame()

    def _swap_stalled_subscriber(self) -> None:
        """One that has never read vanishes, and another like it joins."""
        self.close()
        self._stalled = Subscriber(self._daemon.endpoint)
        self._stream.frame()
