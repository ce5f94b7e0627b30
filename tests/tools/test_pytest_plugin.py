"""The fixture for users' CI, as they would use it."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from msgspec.structs import replace

import beamlock
from beamlock_tools.pytest_plugin import beamlock_replay  # noqa: F401 - also when not installed

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/promises/v1"
RECORDING, SET_UP = STORED / "recording.sigmf-meta", STORED / "set-up.toml"
PACKETS = 6

# A method of the user's own, which signals the daemon once its workers have frames in hand.
SIGNALLING_METHOD = """
import os, pathlib

class Method:
    def __init__(self, *_):
        self.daemon = int(os.environ.setdefault("DAEMON_PID", str(os.getpid())))

    def equalize(self, blocks):
        if os.getpid() != self.daemon:
            pathlib.Path(__file__).with_name("worker-%d" % os.getpid()).touch()
            os.kill(self.daemon, {number})
        return []
"""


@pytest.fixture
def replay(beamlock_replay):  # noqa: F811
    before = psutil.Process().children(recursive=True)
    yield beamlock_replay
    assert set(psutil.Process().children(recursive=True)) <= set(before)


def count(messages, kind):
    return sum(isinstance(message, kind) for message in messages)


def with_method(source, tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    config = beamlock.load_config(SET_UP)
    return replace(config, sync=replace(config.sync, method="own:Method"))


def test_a_labs_set_up_runs_without_its_own_ports_and_files(replay, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "lab"))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        endpoint = f"tcp://127.0.0.1:{port}"
        tables = tomllib.loads(SET_UP.read_text()) | {
            "source": {"kind": "zmq", "endpoint": endpoint, "keep_running": True},
            "publish": {
                "endpoint": endpoint,
                "symbols": True,
                "log": "log",
                "wait_for_subscribers": 2,
            },
            "metrics": {"port": port},
        }
        messages = replay(RECORDING.name, beamlock.parse_config(tables))
    assert count(messages, beamlock.Packet) == count(messages, beamlock.Symbols) == PACKETS
    assert messages[-1].state == "ended"
    assert not Path("log").exists()


def test_a_missing_recording_is_named(replay, tmp_path):
    with pytest.raises(pytest.fail.Exception, match=r"status 2: error: .*absent"):
        replay(tmp_path / "absent.sigmf-meta", SET_UP)


@pytest.mark.parametrize(
    ("line", "cause"), [("antenas = 4", "antenas"), ("antennas = 5", "4 channels")]
)
def test_a_wrong_set_up_is_named(replay, tmp_path, line, cause):
    path = tmp_path / "wrong.toml"
    path.write_text(f"waveform.sample_rate_hz = 1e6\nusers = [{{id = 0}}]\n[array]\n{line}")
    with pytest.raises(pytest.fail.Exception, match=cause):
        replay(RECORDING, path)


@pytest.mark.parametrize(
    ("number", "cause"),
    [(signal.SIGKILL, "killed by signal 9"), (signal.SIGTERM, "stopped before the end")],
)
def test_a_daemon_ended_in_mid_stream_fails_the_test(replay, tmp_path, monkeypatch, number, cause):
    config = with_method(SIGNALLING_METHOD.format(number=int(number)), tmp_path, monkeypatch)
    with pytest.raises(pytest.fail.Exception, match=f"(?s){cause}.*daemon: publishing on"):
        replay(RECORDING, config)
    (mark, *_) = tmp_path.glob("worker-*")
    with suppress(psutil.NoSuchProcess):  # An orphan is no longer among our children.
        worker = psutil.Process(int(mark.name.removeprefix("worker-")))
        psutil.wait_procs([worker], timeout=1)
        assert worker.status() == psutil.STATUS_ZOMBIE


def test_a_daemon_that_hangs_is_killed(replay, tmp_path, monkeypatch):
    config = with_method("import threading; threading.Event().wait()", tmp_path, monkeypatch)
    with pytest.raises(pytest.fail.Exception, match="did not finish within 1 s"):
        replay(RECORDING, config, timeout_s=1)


def test_the_entry_point_serves_parallel_tests_and_loads_no_receiver(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (tmp_path / "test_theirs.py").write_text(
        "import sys, pytest\n"
        "assert not {'beamlock', 'numpy', 'zmq'} & set(sys.modules)\n"
        "@pytest.mark.parametrize('_', range(2))\n"
        "def test(beamlock_replay, _):\n"
        f"    messages = beamlock_replay({str(RECORDING)!r}, {str(SET_UP)!r})\n"
        f"    assert messages[-1].packets == {PACKETS}\n"
    )
    plugins = ["-p", "xdist.plugin", "-p", project["entry-points"]["pytest11"]["beamlock"]]
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n2", *plugins],
        cwd=tmp_path,
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        check=True,
    )
