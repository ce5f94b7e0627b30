"""`replay`, `record` and `transmit` to a file, as a user runs them."""

import json
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from beamlock import Receiver, load_config
from beamlock_drivers.settings import SigmfSettings, ZmqSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.zeromq.sender import ZmqSender
from beamlock_drivers.zeromq.source import ZmqSource
from beamlock_tools.lab.transmit import Schedule
from beamlock_tools.local_daemon import to_toml
from beamlock_tools.simulator import paper_config
from support.recordings import core, noise, outline, read_runs, write_recording
from support.service import beamlock, wait_until

SAMPLES = noise(1000, 2)
GAP = [core(sample_start=0, global_index=50), core(sample_start=400, global_index=500)]
EXAMPLES = sorted((Path(__file__).resolve().parents[3] / "config").glob("*.toml"))


def write_config(folder, antennas=2, **tables):
    path = folder / "setup.toml"
    path.write_text(to_toml(paper_config(1, antennas, **tables)))
    return path


def read_file(path):
    with closing(SigmfSource(SigmfSettings(str(path)))) as source:
        return read_runs(source)


@contextmanager
def started(*arguments):
    command = [sys.executable, "-m", "beamlock_tools", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def replayed(capture, *flags, socket="pull"):
    with started("replay", capture, "--endpoint", "tcp://127.0.0.1:*", *flags) as process:
        endpoint = process.stderr.readline().split()[-1]
        with closing(ZmqSource(ZmqSettings(endpoint, socket), channels=2)) as source:
            yield source, process


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_each_example_set_up_loads(example):
    assert load_config(example).source is not None


@pytest.mark.parametrize(("bound", "socket"), [("push", "pull"), ("pub", "sub")])
def test_replay_gives_the_whole_recording_with_its_gaps(tmp_path, bound, socket):
    capture = write_recording(tmp_path / "x", SAMPLES, "cu8", GAP)
    with replayed(capture, "--speed", 0, "--socket", bound, socket=socket) as (source, process):
        runs = read_runs(source)
        assert process.wait() == 0
    assert outline(runs) == [(50, 400, True), (500, 600, False)]
    np.testing.assert_array_equal(np.concatenate([run[2] for run in runs]), SAMPLES)


def test_replay_loops_without_a_seam_and_no_faster_than_asked(tmp_path):
    capture = write_recording(tmp_path / "x", SAMPLES)
    with replayed(capture, "--loop", "--speed", 0.01) as (source, _):
        started_s = time.monotonic()
        ((_, _, samples),) = read_runs(source, 3000)
        assert time.monotonic() - started_s > 0.25
    np.testing.assert_array_equal(samples, np.tile(SAMPLES, (3, 1)))


def test_record_keeps_gaps_stops_on_time_and_overwrites_nothing(tmp_path):
    capture = write_recording(tmp_path / "x", SAMPLES, captures=GAP)
    config = write_config(tmp_path, source={"kind": "sigmf", "path": str(capture)})
    done = beamlock("record", config, tmp_path / "y", "--seconds", 7e-4, "--datatype", "ci16_le")
    assert "1 gaps, 50 instants lost" in done.stderr
    sigmf.fromfile(tmp_path / "y.sigmf-meta").validate()
    for arguments in ([tmp_path / "y"], [capture, "--force"]):
        assert beamlock("record", config, *arguments).returncode == 2
    runs = read_file(tmp_path / "y")
    assert outline(runs) == [(50, 400, True), (500, 300, False)]
    np.testing.assert_array_equal(runs[1][2], SAMPLES[400:700])
    assert len(read_file(capture)) == 2


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 0)])
def test_what_record_wrote_survives_its_end(tmp_path, stop, status):
    data = tmp_path / "y.sigmf-data"
    with ZmqSender("tcp://127.0.0.1:*", channels=2) as sender:
        config = write_config(tmp_path, source={"kind": "zmq", "endpoint": sender.endpoint})
        with started("record", config, data) as process:
            assert sender.wait_for_receiver(60)
            for first_sample in (0, 5000, 7):
                sender.send(SAMPLES, first_sample)
            wait_until(lambda: data.exists() and data.stat().st_size == 3 * SAMPLES.nbytes)
            process.send_signal(stop)
            assert process.wait() == status
    sigmf.validate.validate(json.loads(data.with_suffix(".sigmf-meta").read_text()))
    assert outline(read_file(data)) == [(0, 1000, True), (5000, 1000, False), (7, 1000, True)]


def test_standard_input_goes_into_a_recording_byte_for_byte(tmp_path):
    config = write_config(tmp_path, antennas=1)
    data = np.random.default_rng(0).bytes(2000)
    arguments = ("--user", 0, "--input", "-", "--output", tmp_path / "x", "--interval", 0.002)
    assert beamlock("transmit", config, *arguments, input=data, text=False).returncode == 0
    ((_, _, samples),) = read_file(tmp_path / "x")
    frames = Receiver(load_config(config)).decode(samples + noise(len(samples), 1) / 1000)
    assert b"".join(frame.users[0].payload for frame in frames) == data
    assert [frame.users[0].sequence for frame in frames] == [0, 1, 2, 3, 4]
    assert [frame.sample for frame in frames] == pytest.approx(range(0, 10_000, 2000), abs=9)


@given(
    st.integers(0, 2 * 10**18), st.integers(1022, 10**6), st.integers(0, 1021), st.integers(0, 9)
)
def test_slots_keep_their_distance_whichever_second_a_radio_thinks_it_is(
    now_ns, interval, offset, seconds
):
    schedule = Schedule(paper_config(), interval / 1e6, offset / 1e6)
    slot_ns = schedule.next_slot_ns(now_ns)
    assert 0 <= slot_ns - now_ns < 2000 * interval
    assert (slot_ns - 1000 * offset) % 10**9 % (1000 * interval) == 0
    assert schedule.next_slot_ns(now_ns + seconds * 10**9) == slot_ns + seconds * 10**9
    assert schedule.next_slot_ns(slot_ns + 2) >= slot_ns + 1000 * interval
