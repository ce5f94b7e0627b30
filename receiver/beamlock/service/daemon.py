"""The receiver between a configured source and its subscribers."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from beamlock.antennas.shapes import positions_wavelengths
from beamlock.config import Config, ConfigError
from beamlock.messaging.publisher import Publisher
from beamlock.messaging.result_log import ResultLog
from beamlock.messaging.sink import Sink
from beamlock.service.reporter import Reporter
from beamlock.service.signals import ReloadRequest, StoppedEarly, StopRequest
from beamlock_drivers.opening import open_source
from beamlock_drivers.settings import SigmfSettings, SourceSettings, ZmqSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import End, Source

log = logging.getLogger(__name__)

_POLL_S = 0.1
_SETTLE_S = 0.2
"""A subscriber names its topics one by one, so the first does not mean that it is ready."""


def run_daemon(config: Config, read_config: Callable[[], Config] | None = None) -> None:
    """Serve until the stream ends or a signal stops it. SIGHUP takes `read_config`'s users."""
    settings = config.source
    if settings is None:
        raise ConfigError('the table [source] is missing; add one, such as kind = "zmq"')
    with ExitStack() as stack:
        stop = stack.enter_context(StopRequest())
        hangup = stack.enter_context(ReloadRequest())
        publisher = stack.enter_context(closing(Publisher(config)))
        reporter = Reporter(config, [publisher, *_optional_sinks(config, stack)])
        lobby = _Lobby(publisher, reporter, config.publish.wait_for_subscribers)
        is_file = isinstance(settings, SigmfSettings)
        try:
            with lobby.kept_open(), stop.at_once():
                # A wrong file is named at once; a live source must not pile up while we load.
                source = _open(config, settings, stack) if is_file else None
                from beamlock.service.engine import Engine
                from beamlock.service.pipeline import Pipeline
                from beamlock.service.reload import Reloader

                engine = Engine(config)
                source = source or _open(config, settings, stack)
                log.info("publishing on %s", publisher.endpoint)
                _await_subscribers(lobby, source, settings, stop)
        except StoppedEarly:
            reporter.send_status("ended")
            return
        pipeline = Pipeline(
            engine, source, reporter, threaded=not is_file, keep_running=_keeps_running(settings)
        )
        reloader = Reloader(read_config or (lambda: config), hangup, reporter.totals)
        with closing(reloader):
            pipeline.run(stop, reloader)
        if stop():
            log.info("stopped by a signal")
        totals = reporter.totals
        log.info(
            "ended: %d packets from %d frames; %d frames dropped, %d samples lost%s",
            *(totals.packets, totals.frames, totals.frames_dropped, totals.samples_lost),
            f", {totals.samples_skipped} not searched" * bool(totals.samples_skipped),
        )


def _keeps_running(settings: SourceSettings) -> bool:
    return isinstance(settings, ZmqSettings) and settings.keep_running


def _open(config: Config, settings: SourceSettings, stack: ExitStack) -> Source:
    source = open_source(
        settings, channels=config.array.antennas, sample_rate_hz=config.waveform.sample_rate_hz
    )
    stack.callback(_close_unless_stuck, source)
    if isinstance(source, SigmfSource):
        source.compare_geometry(positions_wavelengths(config.array))
    return source


def _await_subscribers(
    lobby: "_Lobby", source: Source, settings: SourceSettings, stop: StopRequest
) -> None:
    if not lobby.full.is_set():
        log.info("waiting for subscribers, as publish.wait_for_subscribers asks")
    no_room = np.empty((0, source.channels), np.complex64)
    lobby.source = source
    while not lobby.full.wait(_POLL_S) and not stop():
        # A read that can take no sample still connects, and a sender with no peer would block.
        if not isinstance(settings, SigmfSettings):
            is_empty_stream = isinstance(source.read(no_room, 0), End)
            if is_empty_stream and not _keeps_running(settings):
                lobby.full.wait()
                raise StoppedEarly


def _close_unless_stuck(source: Source) -> None:
    """Closing a device under a read that hangs in its driver could crash."""
    if not any(thread.name == "intake" for thread in threading.enumerate()):
        source.close()


def _optional_sinks(config: Config, stack: ExitStack) -> Iterator[Sink]:
    if config.publish.log:
        yield stack.enter_context(closing(ResultLog(config.publish.log)))
    if config.metrics.port:
        from beamlock.messaging.metrics import MetricsServer

        yield stack.enter_context(closing(MetricsServer(config.metrics.host, config.metrics.port)))


class _Lobby:
    """Sends status and counts subscribers from a thread, while the kernels load."""

    def __init__(self, publisher: Publisher, reporter: Reporter, expected: int) -> None:
        self._publisher, self._reporter, self._expected = publisher, reporter, expected
        self.source: Source | None = None
        """Set once the receiver is ready for it."""
        self.full = threading.Event()
        self._closed = threading.Event()
        if not expected:
            self.full.set()

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        thread = threading.Thread(target=self._run, name="lobby")
        thread.start()
        try:
            yield
        finally:
            self._closed.set()
            thread.join()

    def _run(self) -> None:
        present = 0
        while not self._closed.wait(_POLL_S):
            before, present = present, self._publisher.count_subscribers()
            if present > before and not self.full.is_set():
                time.sleep(_SETTLE_S)
            # An awaited subscriber gets the very first status too.
            if (present or not self._expected) and self._reporter.status_due_in_s <= 0:
                is_ready = self.source is not None and self.source.connected
                self._reporter.send_status("searching" if is_ready else "disconnected")
            if present >= self._expected:
                self.full.set()
