import socket
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from beamlock import Status
from beamlock.messaging.metrics import MetricsServer
from beamlock_tools.monitor import monitoring
from support.service import free_port

ANSWERS = {
    "localhost": 200,
    "LocalHost:9": 200,
    "127.0.0.1:80": 200,
    "[::1]:80": 200,
    "example.invalid": 403,
    "localhost.example.invalid": 403,
    "localhost:abc": 400,
    "localhost:9999999": 400,
    "example.invalid@localhost": 400,
    "[::1": 400,
    "": 400,
    "localhost\r\nHost: example.invalid": 400,
    "local\0host": 400,
}


def ask(port, request, host):
    """The status and the body."""
    with socket.create_connection(("127.0.0.1", port), 10) as link:
        link.sendall(f"{request} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n".encode())
        head, _, body = link.makefile("rb").read().partition(b"\r\n\r\n")
    return int(head.split()[1]), body


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_the_monitor_answers_only_to_loopback_names(tmp_path, caplog, method):
    with monitoring(f"tcp://127.0.0.1:{free_port()}") as url:
        port = urlsplit(url).port
        assert {host: ask(port, f"{method} /state", host)[0] for host in ANSWERS} == ANSWERS
    assert not [record for record in caplog.records if record.exc_info]


def test_so_do_the_metrics_and_a_probe_may_ask_for_the_head():
    with closing(MetricsServer("127.0.0.1", port := free_port())) as server:
        server.send([Status(state="searching")])
        assert {host: ask(port, "GET /metrics", host)[0] for host in ANSWERS} == ANSWERS
        assert ask(port, "GET /health", "localhost") == (200, b"searching\n")
        assert ask(port, "HEAD /health", "localhost") == (200, b"")
