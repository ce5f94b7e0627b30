"""A test for your own CI: replay a recording through the daemon, and check what comes out."""

import subprocess

import beamlock

CONFIG = """
waveform = { sample_rate_hz = 1e6 }
array = { antennas = 16 }
users = [{ id = 1 }, { id = 2 }]
"""


def test_every_packet_arrives(beamlock_replay, tmp_path):
    # Use your own set-up and recording instead of these.
    config, capture = tmp_path / "lab.toml", tmp_path / "capture.sigmf-meta"
    config.write_text(CONFIG)
    simulate = ["beamlock", "simulate", capture, "--config", config, "--frames=10", "--snr-db=20"]
    subprocess.run(simulate, check=True)

    messages = beamlock_replay(capture, config)

    packets = [message for message in messages if isinstance(message, beamlock.Packet)]
    for user in 1, 2:
        assert [packet.sequence for packet in packets if packet.user == user] == list(range(10))
    assert messages[-1].samples_lost == 0
