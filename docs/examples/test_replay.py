"""A test for your own CI: replay a recording through the daemon, and check what comes out."""

import socket
import subprocess

import pytest

import beamlock

CONFIG = """
waveform = {{ sample_rate_hz = 1e6 }}
array = {{ antennas = 16 }}
users = [{{ id = 1 }}, {{ id = 2 }}]
source = {{ kind = "zmq", endpoint = "tcp://127.0.0.1:{0}" }}
# The daemon reads nothing until this test has subscribed.
publish = {{ endpoint = "tcp://127.0.0.1:{1}", wait_for_subscribers = 1 }}
"""


@pytest.fixture
def results(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        ports = a.getsockname()[1], b.getsockname()[1]
    config = tmp_path / "lab.toml"
    config.write_text(CONFIG.format(*ports))

    capture = tmp_path / "capture"  # use your own recording instead of this simulated one
    simulate = ["beamlock", "simulate", capture, "--config", config, "--frames=10", "--snr-db=20"]
    subprocess.run(simulate, check=True)

    replay = ["beamlock", "replay", capture, f"--endpoint=tcp://127.0.0.1:{ports[0]}", "--speed=0"]
    processes = [subprocess.Popen(replay), subprocess.Popen(["beamlock", "run", config])]
    with beamlock.Subscriber(f"tcp://127.0.0.1:{ports[1]}") as subscriber:
        yield subscriber
    for process in processes:
        process.terminate()
        process.wait()


def test_every_packet_arrives(results):
    sequences = {1: [], 2: []}
    while not results.ended:
        message = results.receive(timeout_s=200)  # the first run compiles the kernels
        assert message is not None, "the daemon is silent"
        if isinstance(message, beamlock.Packet):
            sequences[message.user].append(message.sequence)
    assert sequences == {1: list(range(10)), 2: list(range(10))}
    assert not any(topic.startswith("data/") for topic in results.missed)
