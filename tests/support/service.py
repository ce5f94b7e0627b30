"""A small scene, and ways to run the daemon on it."""

import json
import logging
import multiprocessing
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache

import zmq
from typer.testing import CliRunner

from beamlock import Packet, Status
from beamlock.messaging.sink import Sink
from beamlock.service.daemon import run_daemon
from beamlock.service.engine import Engine
from beamlock.service.pipeline import Pipeline
from beamlock.service.reporter import Reporter
from beamlock_drivers.source import Chunk, End
from beamlock_tools.cli import build_app
from beamlock_tools.simulator import OneRing, Scene, Simulation, paper_config, senders_for

ANY_PORT = "tcp://127.0.0.1:*"
ANTENNAS = 8
FRAME = 5 * 73
PATIENCE_S = 120


def small_config(**tables):
    tables = {"waveform": {"data_blocks": 4}, "workers": {"count": 2}} | tables
    return paper_config(users=2, antennas=ANTENNAS, user={"modulation": "qpsk"}, **tables)


@cache
def small_capture(frames=20, gap_samples=(0, 200), **scene):
    """The samples, and the truth of each frame. Every packet is easy to decode."""
    config = small_config()
    senders = senders_for(config, [60, 120], snr_db=25)
    scene = Scene(config, senders, OneRing(5, 4), frames, gap_samples=gap_samples, **scene)
    samples, truths = Simulation(scene).capture()
    samples.flags.writeable = False
    return samples, truths


def sent(truths):
    return [(user.user, user.payload) for frame in truths for user in frame.users]


def delivered(messages):
    return [(m.user, m.payload) for m in messages if isinstance(m, Packet)]


class Kept(Sink, list):
    def send(self, messages):
        self.extend(messages)


class Script:
    """A source of (first_sample, samples) pairs, None for a pause, and errors to raise."""

    live, total_samples, connected = False, None, True
    bad_messages = overflows = timeouts = reopens = 0

    def __init__(self, steps, epoch_ns=None):
        self._steps, self._epoch_ns = list(steps)[::-1], epoch_ns
        self.next_sample = 0

    def read(self, out, timeout_s):
        step = self._steps.pop() if self._steps else End()
        if isinstance(step, Exception):
            raise step
        if not isinstance(step, tuple):
            return step
        first, samples = step
        count = min(len(out), len(samples))
        out[:count] = samples[:count]
        if count < len(samples):
            self._steps.append((first + count, samples[count:]))
        self.next_sample = first + count
        return Chunk(first, count, time_ns=self._epoch_ns and self._epoch_ns + 1000 * first)


engine_for = cache(Engine)


def run(source, config=None, *, threaded=False, sink=None):
    config, sink = config or small_config(), Kept() if sink is None else sink
    Pipeline(engine_for(config), source, Reporter(config, [sink]), threaded=threaded).run()
    return sink


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


def take_until(subscriber, condition):
    """The messages up to the first after which `condition(messages)` holds."""
    messages = []
    deadline = time.monotonic() + PATIENCE_S
    while not (messages and condition(messages)):
        assert time.monotonic() < deadline, f"waited in vain; {subscriber.status}"
        if (message := subscriber.receive(1)) is not None:
            messages.append(message)
    return messages


def take_all(subscriber):
    return take_until(subscriber, lambda m: isinstance(m[-1], Status) and m[-1].state == "ended")


def beamlock(*arguments, **options):
    command = [sys.executable, "-m", "beamlock_tools", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, **{"text": True} | options)


def decode_here(*arguments):
    """What `beamlock decode` prints, without the cost of starting Python."""
    words = ["decode", *map(str, arguments)]
    done = CliRunner().invoke(build_app("decode"), words, catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout


class PlainSender:
    """The `beamlock` framing in plain pyzmq."""

    def __init__(self, endpoint=ANY_PORT, kind=zmq.PUSH):
        self.context = zmq.Context()
        self.socket = self.context.socket(kind)
        self.socket.sndtimeo = self.socket.rcvtimeo = 1000 * PATIENCE_S
        self.socket.bind(endpoint)
        self.endpoint = self.socket.last_endpoint.decode()

    def send(self, samples, first_sample, **changes):
        channels = samples.shape[1] if samples.ndim == 2 else ANTENNAS
        header = {"v": 1, "first_sample": first_sample, "channels": channels, "format": "cf32_le"}
        self.socket.send_multipart([json.dumps(header | changes).encode(), samples.tobytes()])

    def end(self):
        self.socket.send(b'{"v": 1, "end": true}')

    def close(self, linger=0):
        self.context.destroy(linger=linger)


@contextmanager
def forked_daemon(config, folder, read_config=None):
    """The real daemon in a fork of the test: it starts at once, and keeps any monkeypatch.

    Yields the process, with `endpoint` and `log()` added.
    """
    path = folder / "daemon.log"
    path.write_text("")

    def serve():
        logging.basicConfig(filename=path, level=logging.INFO, format="%(message)s", force=True)
        run_daemon(config, read_config)

    process = multiprocessing.get_context("fork").Process(target=serve)
    process.start()
    process.log = path.read_text
    try:
        wait_until(lambda: "publishing on" in process.log() or not process.is_alive())
        process.endpoint = process.log().partition("publishing on ")[2].split()[0]
        yield process
    finally:
        process.kill()
        process.join()
