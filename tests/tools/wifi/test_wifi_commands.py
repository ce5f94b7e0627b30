"""802.11 through the commands, with Scapy as the independent reader of their captures."""

import base64
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from msgspec.structs import replace
from scapy.layers.dot11 import Dot11FCS, RadioTap
from scapy.utils import rdpcap

from beamlock import ConfigError, Receiver, Transmitter, load_config
from beamlock.config.schema import Publish
from beamlock.standards.wifi.addresses import made_up_address
from beamlock_drivers.settings import SigmfSettings
from beamlock_tools.local_daemon import ANY_PORT, LocalDaemon, to_toml
from beamlock_tools.simulator import Frontend, OneRing, Scene, Simulation, paper_config, senders_for
from beamlock_tools.simulator.wifi import wifi_config

CONFIG = wifi_config(users=2, antennas=4)
FRAMES = 30


def beamlock(*arguments):
    command = [sys.executable, "-m", "beamlock_tools", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wifi")
    (config := folder / "wifi.toml").write_text(to_toml(CONFIG))
    options = "--snr-db", 30, "--frames", FRAMES, "--taps", 4
    done = beamlock("simulate", folder / "air", "--config", config, *options)
    assert done.returncode == 0, done.stderr
    return folder / "air.sigmf-meta", config


def sent_in(meta):
    notes = json.loads(meta.read_text())["annotations"]
    return [base64.b64decode(note["beamlock:payload"]) for note in notes]


def test_decode_writes_a_capture_that_scapy_reads(recording, tmp_path):
    meta, config = recording
    done = beamlock("decode", meta, "-c", config, "--json", "--pcap", tmp_path / "air.pcap")
    assert done.returncode == 0, done.stderr
    heard = [m for m in map(json.loads, done.stdout.splitlines()) if m["type"] == "telemetry"]
    records = rdpcap(str(tmp_path / "air.pcap"))
    assert [bytes(record[Dot11FCS]) for record in records] == sent_in(meta)
    for n, (record, telemetry) in enumerate(zip(records, heard, strict=True)):
        radio, frame = record[RadioTap], record[Dot11FCS]
        assert (frame.addr2, frame.SC >> 4) == (made_up_address(1 + n % 2), n // 2)
        assert frame.fcs.to_bytes(4, "little") == frame.compute_fcs(bytes(frame)[:-4])
        assert float(record.time) == pytest.approx(telemetry["sample"] / 20e6, abs=1e-9)
        if telemetry["mcs"] is None:
            assert radio.Rate == telemetry["rate_mbps"]
        else:
            assert radio.MCS_index == telemetry["mcs"]
            long_mbps = (6.5, 13, 19.5, 26, 39, 52, 58.5, 65)[radio.MCS_index]
            assert radio.guard_interval == (telemetry["rate_mbps"] != long_mbps)
    assert {telemetry["mcs"] is None for telemetry in heard} == {True, False}


def test_listen_writes_the_same_packets(recording, tmp_path):
    meta, _ = recording
    publish = Publish(endpoint=ANY_PORT, wait_for_subscribers=1)
    with LocalDaemon(replace(CONFIG, source=SigmfSettings(str(meta)), publish=publish)) as daemon:
        done = beamlock("listen", daemon.endpoint, "--pcap", tmp_path / "air.pcap")
    assert done.returncode == 0, done.stderr
    records = rdpcap(str(tmp_path / "air.pcap"))
    assert [bytes(record[Dot11FCS]) for record in records] == sent_in(meta)


def test_a_capture_needs_wifi_and_a_place(recording, tmp_path):
    meta, config = recording
    (own := tmp_path / "own.toml").write_text(to_toml(paper_config(1, 4)))
    for set_up, path, words in ((own, "a.pcap", "802.11"), (config, "no/a.pcap", "cannot write")):
        done = beamlock("decode", meta, "-c", set_up, "--pcap", tmp_path / path)
        assert (done.returncode, words in done.stderr) == (2, True)


def test_the_demo_delivers_through_collisions():
    done = beamlock("demo", "--standard", "802.11", "--frames", 30)
    delivered, sent = map(int, re.search(r"(\d+) of (\d+) packets", done.stdout).groups())
    assert sent > 30
    assert delivered >= 0.9 * sent
    assert "0 wrong" in done.stdout


def test_the_shipped_set_up_receives_and_never_sends():
    config = load_config(Path(__file__).parents[3] / "config" / "wifi.toml")
    with pytest.raises(ConfigError, match="never sent"):
        Transmitter(config, 1)


def test_a_reference_user_calibrates_the_array():
    config = wifi_config(2, 4, array={"reference_user": 1, "reference_doa_deg": 70})
    senders = senders_for(config, [70.0, 125.0], snr_db=25)
    radios = Frontend(gain_spread_db=2, phase_spread_deg=180)
    scene = Scene(config, senders, OneRing(0, 1, 1), frames=20, frontend=radios)
    frames = Receiver(config, paths=True).decode(Simulation(scene).capture()[0])
    others = [(frame, user) for frame in frames[4:] for user in frame.users if user.user == 2]
    assert len(others) == 8
    for frame, user in others:
        assert user.doa_deg == pytest.approx(125, abs=1)
        assert user.direct_doa_deg == pytest.approx(125, abs=1)
        assert user.arrival == pytest.approx(frame.sample, abs=1)
