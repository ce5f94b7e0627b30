"""What `decode` writes beside its table: arrays, a plot, and one user's share."""

import base64
import json
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image

from beamlock.service.engine import Engine
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_tools.local_daemon import to_toml
from support.service import ANTENNAS, beamlock, decode_here, sent, small_capture, small_config


@pytest.fixture
def capture(tmp_path):
    with SigmfWriter(tmp_path / "a", channels=ANTENNAS, sample_rate_hz=1e6) as writer:
        writer.write(small_capture()[0])
    (tmp_path / "a.toml").write_text(to_toml(small_config()))
    return writer.meta_path, "--config", tmp_path / "a.toml"


def test_the_arrays_hold_what_the_messages_say(capture, tmp_path):
    files = "--output", tmp_path / "r.npz", "--plot", tmp_path / "r.png"
    lines = decode_here(*capture, "--json", "--symbols", "--channels", *files).splitlines()
    messages, arrays = list(map(json.loads, lines)), np.load(tmp_path / "r.npz")
    assert arrays["version"] == 1
    assert arrays["cfo"].tolist() == [m["cfo"] for m in messages if m["type"] == "telemetry"]
    for kind, name in ("symbols", "symbols"), ("channel", "channels"):
        parts = [base64.b64decode(m["payload"]) for m in messages if m["type"] == kind]
        assert parts == [row.tobytes() for row in arrays[name]]
    assert arrays["channels"].shape[::2] == (40, ANTENNAS)
    rows = zip(arrays["user"], arrays["payloads"], arrays["payload_bytes"], strict=True)
    assert [(user, bytes(row[:size])) for user, row, size in rows] == sent(small_capture()[1])
    assert len(Image.open(tmp_path / "r.png").getcolors(1 << 24)) > 50


def test_one_users_bytes_or_messages(capture):
    done = beamlock("decode", *capture, "--user", 1, text=False)
    assert done.stdout == b"".join(data for user, data in sent(small_capture()[1]) if user == 1)
    lines = decode_here(*capture, "--json", "--user", 0).splitlines()
    assert {json.loads(line).get("user") for line in lines} == {0, None}


def test_the_uptime_leaves_out_the_loading_of_kernels(capture, monkeypatch):
    load, loaded_at = Engine.__init__, []

    def noted(self, config):
        load(self, config)
        time.sleep(0.5)
        loaded_at.append(time.monotonic())

    monkeypatch.setattr(Engine, "__init__", noted)
    status = json.loads(decode_here(*capture, "--json").splitlines()[-1])
    assert 0 < status["uptime_s"] <= time.monotonic() - loaded_at[0]


def test_a_reader_may_leave_but_a_full_disk_is_named(capture):
    command = [sys.executable, "-m", "beamlock_tools", "decode", *capture, "--json", "--symbols"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as decode:
        decode.stdout.readline()
        decode.stdout.close()
        assert (decode.wait(60), decode.stderr.read()) == (0, b"")
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, "standard output: No space" in done.stderr) == (1, True)
