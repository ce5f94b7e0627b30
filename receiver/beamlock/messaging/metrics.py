"""Prometheus metrics and a health check, over HTTP."""

import errno
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from logging import getLogger
from socketserver import TCPServer
from typing import get_args

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from beamlock.config import ConfigError
from beamlock.messaging.http_host import refuse_host
from beamlock.messaging.messages import Message, State, Status, Telemetry
from beamlock.messaging.sink import Sink
from beamlock_drivers.zeromq.curve import is_local

_STALE_S = 5.0

COUNTERS = {
    "samples": "Instants received",
    "samples_lost": "Instants that never arrived",
    "samples_skipped": "Instants received but not searched, mostly for want of time",
    "gaps": "Jumps forward in the stream",
    "restarts": "Times that the sender started afresh",
    "frames": "Frames found",
    "frames_dropped": "Frames found but not decoded",
    "frames_failed": "Dropped frames that crashed or hung the decoder",
    "frames_cut": "Frames whose start came, but not their end",
    "frames_empty": "Candidates for a frame in which no configured user was heard",
    "frames_clipped": "Frames with samples on a rail",
    "searches_failed": "Stretches whose search raised an error or took down workers",
    "remedies_failed": "Frames whose further attempts raised an error or took down workers",
    "retries_skipped": "Further attempts that the deadline or overload forbade",
    "packets": "Packets delivered",
    "crc_failures": "Packets heard but damaged",
    "bad_messages": "Malformed messages skipped",
    "overflows": "Overflows that the radio reported",
    "timeouts": "Reads from the radio that timed out",
    "reopens": "Times that the radio was opened again",
    "workers_replaced": "Workers that died or hung",
    "subscriber_overflows": "Times that a subscriber's queue filled",
    "log_errors": "Lines that the result log could not take",
    "phase_jumps": "Times that the reference user showed the antennas' phases to have jumped",
    "reloads": "Times that SIGHUP put an edited configuration to work",
    "reloads_refused": "Times that SIGHUP found a configuration that could not be used",
}
_USER_GAUGES = {"snr_db": "SNR", "sinr_db": "SINR", "cfo_hz": "CFO", "doa_deg": "angle"}


class MetricsServer(Sink, Collector):
    """Serves /metrics and /health from the latest status."""

    def __init__(self, host: str, port: int) -> None:
        self._status: Status | None = None
        self._status_at = 0.0
        self._latest: dict[int, Telemetry] = {}
        self._heard: Counter[tuple[int, bool]] = Counter()
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        try:
            self._server = _Server(host, port, self)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise OSError(
                    f"metrics.port {port} is in use: stop what holds it, or choose another"
                ) from None
            if error.errno in (errno.EADDRNOTAVAIL, socket.EAI_AGAIN):
                raise OSError(
                    f"cannot bind metrics.host {host!r}: this machine has no such address, or not "
                    "yet; wait for the network, or see `ip address`"
                ) from None
            raise ConfigError(
                f"cannot bind metrics.host {host!r} and metrics.port {port}: {error.strerror}"
            ) from None
        if not self._server.is_on_loopback:
            getLogger(__name__).warning("metrics.host is %s: the network can read them", host)
        threading.Thread(target=self._server.serve_forever, args=(0.2,), daemon=True).start()

    def send(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, Telemetry):
                self._latest[message.user] = message
                self._heard[message.user, message.crc_ok] += 1
            elif isinstance(message, Status):
                self._status, self._status_at = message, time.monotonic()

    def answer(self, path: str) -> tuple[int, str, bytes]:
        """The HTTP status, content type and body."""
        if path == "/metrics":
            return 200, CONTENT_TYPE_LATEST, generate_latest(self._registry)
        if path != "/health":
            return 404, "text/plain", b"try /metrics or /health\n"
        state: str = self._status.state if self._status else "disconnected"
        if self._status and time.monotonic() - self._status_at > _STALE_S:
            state = "stuck"
        healthy = state in ("searching", "receiving")
        return 200 if healthy else 503, "text/plain", f"{state}\n".encode()

    def collect(self) -> Iterator[Metric]:
        status = self._status or Status(state="disconnected")
        for name, meaning in COUNTERS.items():
            yield CounterMetricFamily(f"beamlock_{name}", meaning, float(getattr(status, name)))
        yield GaugeMetricFamily("beamlock_load", "1 is as much as it can hold", status.load)
        yield GaugeMetricFamily("beamlock_lag_seconds", "Received, not yet published", status.lag_s)
        states = GaugeMetricFamily("beamlock_state", "1 for the present state", labels=["state"])
        for state in get_args(State):
            states.add_metric([state], state == status.state)
        yield states
        yield _by_label("stage_seconds", "Processor time", "stage", status.seconds)
        yield _by_label("frames_ignored", "Frames not reported", "kind", status.frames_ignored)
        for key, meaning in (("tried", "Further attempts"), ("won", "Packets that they won")):
            counts = {name: counts[key] for name, counts in status.remedies.items()}
            yield _by_label(f"remedy_{key}", meaning, "remedy", counts)
        yield GaugeMetricFamily("beamlock_calibrated", "1 if the array is", status.calibrated)
        if status.calibration_age_s is not None:
            yield GaugeMetricFamily(
                "beamlock_calibration_age_seconds",
                "Since the reference user was last heard",
                status.calibration_age_s,
            )
        yield from self._collect_users()

    def _collect_users(self) -> Iterator[Metric]:
        heard = CounterMetricFamily("beamlock_user_frames", "Frames heard", labels=["user", "crc"])
        for (user, crc_ok), count in dict(self._heard).items():
            heard.add_metric([str(user), "ok" if crc_ok else "failed"], count)
        yield heard
        for name, meaning in _USER_GAUGES.items():
            gauge = GaugeMetricFamily(f"beamlock_user_{name}", f"Last {meaning}", labels=["user"])
            for user, telemetry in dict(self._latest).items():
                if (value := getattr(telemetry, name)) is not None:
                    gauge.add_metric([str(user)], value)
            yield gauge

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


def _by_label(name: str, meaning: str, label: str, counts: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"beamlock_{name}", meaning, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


class _Server(ThreadingHTTPServer):
    """The HTTP server, with the metrics that its handlers answer from."""

    def __init__(self, host: str, port: int, metrics: MetricsServer) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.metrics = metrics
        self.is_on_loopback = is_local(f"tcp://{host}:{port}")
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's would wait on DNS for a name that we never use.

    def handle_error(self, *_: object) -> None:
        getLogger(__name__).debug("a metrics request failed", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    """Answers one request."""

    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        code, content_type, body = self.server.metrics.answer(self.path.partition("?")[0])
        # On the network it goes by names that only its scrapers know.
        if self.server.is_on_loopback and (
            refusal := refuse_host(self.headers.get_all("Host", []))
        ):
            code, content_type, body = refusal.status, "text/plain", refusal.text.encode()
        self.send_response(code)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, *_: object) -> None:
        pass
