"""`decode`, `run`, `listen`, `demo`, `keys` and `soak`, as a user runs them."""

import base64
import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import closing

import pytest
from msgspec.structs import replace

from beamlock import Packet, Status, Telemetry, load_config
from beamlock.cache import cache_folder
from beamlock.config.schema import Publish
from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.sigmf.writer import SigmfWriter
from beamlock_tools.local_daemon import LocalDaemon, to_toml
from beamlock_tools.output.views import PayloadView, TableView
from beamlock_tools.soak.audit import Audit, SentFrame
from beamlock_tools.terminal import escape
from support.service import (
    ANTENNAS,
    ANY_PORT,
    PlainSender,
    beamlock,
    decode_here,
    free_port,
    sent,
    small_capture,
    small_config,
)

COMMAND = [sys.executable, "-m", "beamlock_tools"]


@pytest.fixture
def capture(tmp_path):
    """The arguments that name a recording and its configuration."""
    with SigmfWriter(tmp_path / "é 1", channels=ANTENNAS, sample_rate_hz=1e6) as writer:
        writer.write(small_capture()[0])
    (tmp_path / "a.toml").write_text(to_toml(small_config()))
    return writer.meta_path, "--config", tmp_path / "a.toml"


def packets_in(lines):
    packets = [line for line in map(json.loads, lines.splitlines()) if "sequence" in line]
    return [(p["user"], p["sequence"], p["payload"]) for p in packets]


def test_decode_json_is_the_contracts(capture):
    done = beamlock("decode", *capture, "--json", "--symbols", "--workers", 1)
    assert done.returncode == 0, done.stderr
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    fields = {
        "data": "user frame sample sequence payload",
        "telemetry": "user frame sample cfo cfo_hz training_cfo doa_deg spread_deg snr_db evm "
        "crc_ok",
        "symbols": "user frame sample payload",
        "status": "state samples samples_lost frames frames_dropped bad_messages sent",
    }
    assert {line["type"] for line in lines} == fields.keys()
    assert all({"v", "seq", *fields[line["type"]].split()} <= line.keys() for line in lines)
    packets = [(user, base64.b64decode(text)) for user, _, text in packets_in(done.stdout)]
    assert packets == sent(small_capture()[1])
    assert (lines[-1]["state"], lines[-1]["workers"]) == ("ended", 1)


def test_decode_prints_a_table_or_csv(capture):
    table = decode_here(*capture).splitlines()
    assert table[0].split()[:3] == ["frame", "sample", "user"]
    assert table[-1] == "user 1: heard in 20 frames, 20 packets delivered"
    assert all(line.isprintable() for line in table)
    rows = list(csv.DictReader(decode_here(*capture, "--csv").splitlines()))
    true_cfos = [user.cfo for frame in small_capture()[1] for user in frame.users]
    assert [float(row["cfo"]) for row in rows] == pytest.approx(true_cfos, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("antennas = 8", "antennas = 4", "array.antennas is 4"),
        ("antennas = 8", "antenas = 8", "did you mean antennas"),
        ("= 1000000.0", "= 2e6", "waveform.sample_rate_hz"),
    ],
)
def test_a_wrong_configuration_gets_one_line_and_status_2(capture, old, new, words):
    capture[2].write_text(capture[2].read_text().replace(old, new))
    done = beamlock("decode", *capture, "--json")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr


def test_wrong_usage_gets_two_lines_and_status_2():
    done = beamlock("decode", "capture")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 2)
    assert "--config" in done.stderr


def test_run_needs_a_source_and_logs_for_journald(capture, tmp_path):
    with (tmp_path / "journal").open("w") as journal:
        stream = (tmp_path / "journal").stat()
        environment = {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        done = subprocess.run([*COMMAND, "run", capture[2]], stderr=journal, env=environment)
    assert done.returncode == 2
    assert (tmp_path / "journal").read_text().startswith("<3>the table [source] is missing")


def test_help_loads_nothing_heavy():
    code = "import sys, beamlock_tools.cli as c; c.build_app(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "beamlock_tools.cli.decode" in modules
    assert not {"numpy", "numba", "zmq"} & set(modules)


@pytest.mark.parametrize("name", ["paper-4-users", "measured-1-user", "measured-4-users-untimed"])
def test_shared_captures_through_decode_and_through_the_daemon(shared, name):
    stem = shared / "captures" / name
    expected = sorted(packets_in(stem.with_suffix(".sent.jsonl").read_text()))
    decoded = decode_here(f"{stem}.sigmf-meta", "--config", f"{stem}.toml", "--json")
    assert sorted(packets_in(decoded)) == expected
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    config = replace(
        load_config(f"{stem}.toml"),
        source=ZmqSettings(endpoint),
        publish=Publish(ANY_PORT, wait_for_subscribers=1),
    )
    with LocalDaemon(config) as daemon:
        replay = [*COMMAND, "replay", f"{stem}.sigmf-meta", "--endpoint", endpoint]
        with subprocess.Popen(replay) as sender:
            heard = beamlock("listen", daemon.endpoint, "--json", "--timeout", 60)
        assert (sender.returncode, heard.returncode, daemon.process.wait(60)) == (0, 0, 0)
    assert packets_in(heard.stdout) == packets_in(decoded)
    assert "missed" not in heard.stderr


def test_listen_writes_one_users_bytes_through_curve(tmp_path):
    assert beamlock("keys", tmp_path / "k/daemon", tmp_path / "k/me").returncode == 0
    samples, truths = small_capture()
    keys = {"secret_key": tmp_path / "k/daemon.key_secret", "allowed_clients": [tmp_path / "k"]}
    with closing(PlainSender()) as sender:
        publish = {"endpoint": ANY_PORT, "wait_for_subscribers": 1} | keys
        config = small_config(source={"endpoint": sender.endpoint}, publish=publish)
        with LocalDaemon(config) as daemon:
            sender.send(samples, 0)
            sender.end()
            heard = beamlock(
                *("listen", daemon.endpoint, "--user", 1, "--timeout", 60),
                *("--server-key", tmp_path / "k/daemon.key"),
                *("--secret-key", tmp_path / "k/me.key_secret"),
                text=False,
            )
    assert heard.returncode == 0
    assert heard.stdout == b"".join(payload for user, payload in sent(truths) if user == 1)


def test_listen_says_when_nobody_is_there():
    with closing(PlainSender()) as no_daemon:
        done = beamlock("listen", no_daemon.endpoint, "--timeout", 0.1)
    assert done.returncode == 1
    assert "no word from" in done.stderr


def packet(sequence, payload=b"x", sample=0):
    return Packet(user=1, sample=sample, sequence=sequence, payload=payload)


def test_holes_in_a_users_bytes_are_counted(capsysbinary):
    unknown = dict.fromkeys(["cfo", "cfo_hz", "training_cfo", "doa_deg", "spread_deg", "snr_db"])
    damaged = Telemetry(user=1, sample=0, evm=1, crc_ok=False, **unknown)
    view = PayloadView()
    view.send([packet(65535), packet(0)])
    assert view.holes == 0
    view.send([damaged, packet(3), damaged])
    assert (view.holes, capsysbinary.readouterr().out) == (3, b"xxx")


def test_payloads_cannot_steer_a_terminal(capsys):
    assert escape("é\x1b[2J\x9b\u202e\n".encode() + b"\xff\\") == r"é\x1b[2J\x9b\u202e\n\xff\\"
    TableView().send([packet(0, b"\x1b[2J")])
    assert capsys.readouterr().out.endswith("\\x1b[2J\n")


def test_demo_finds_what_was_sent(tmp_path):
    done = beamlock("demo", "--frames", 10, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "40 of 40 packets arrived intact, and 0 wrong" in done.stdout
    angles = re.findall(r"^ +\d +([\d.]+) +([\d.]+) ", done.stdout, re.MULTILINE)
    assert [float(found) for _, found in angles] == pytest.approx([30, 60, 120, 150], abs=3)


def test_a_short_soak_meets_every_fault_and_passes():
    done = beamlock("soak", "--frames", 1500, "--frames-per-fault", 100, "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads(done.stdout)
    assert len(report["faults"]) == 9
    assert report["frames_delivered"] + report["frames_lost_to_faults"] > 1500  # untimed


@pytest.mark.parametrize(
    ("arrivals", "memory", "samples", "words"),
    [
        ([0, 2], [1] * 10, 0, "1 undamaged frames did not arrive"),
        ([0, 1, 1, 2], [1] * 10, 0, "1 packets were wrong, repeated"),
        ([0, 1, 2], range(1, 11), 0, "memory grew"),
        ([0, 1, 2], [1] * 10, 5, "samples is 5, not 0"),
    ],
)
def test_the_soaks_audit_can_fail(arrivals, memory, samples, words):
    audit = Audit(9)
    audit.memory_bytes += memory
    for index in range(3):
        audit.add_sent(SentFrame(1000 * index, {1: b"x"}, damaged=False))
    for index in arrivals:
        audit.add_packet(packet(index, sample=1000 * index))
    [problem] = audit.report(Status(state="ended", samples=samples), 1).problems
    assert words in problem


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_the_daemon_starts_ends_it_quietly(tmp_path, number):
    os.mkfifo(config := tmp_path / "slow.toml")
    # Opening the pipe returns once the daemon has reached its configuration.
    with (
        subprocess.Popen([*COMMAND, "run", config], stderr=subprocess.PIPE) as daemon,
        config.open("w"),
    ):
        daemon.send_signal(number)
        assert (daemon.stderr.read(), daemon.wait()) == (b"", 0)


def test_compile_fills_the_cache_so_that_decode_compiles_nothing(tmp_path):
    def beamlock(*arguments):
        command = [sys.executable, "-m", "beamlock_tools", *arguments]
        return subprocess.run(command, capture_output=True, text=True, env=settings, cwd=tmp_path)

    subprocess.run([sys.executable, "-m", "beamlock_tools", "compile"], check=True)
    shutil.copytree(cache_folder() / "v1", tmp_path / "cache/v1")
    settings = os.environ | {"BEAMLOCK_CACHE_DIR": str(tmp_path / "cache")}
    for entry in [*tmp_path.glob("cache/v1/scale_into-*"), *tmp_path.glob("cache/v1/fftw-*")]:
        entry.write_bytes(b"")
    beamlock("simulate", "air", "--frames=2")
    first, again = beamlock("compile", "air.toml"), beamlock("compile", "air.toml")
    assert "compiled 1 kernels" in first.stdout, first.stderr
    assert "this happens once" in first.stderr
    assert "nothing to compile" in again.stdout
    before = {path: path.read_bytes() for path in tmp_path.glob("cache/v1/*")}
    decoded = beamlock("decode", "air.sigmf-meta", "--config=air.toml")
    assert (decoded.returncode, "compiling" in decoded.stderr) == (0, False)
    assert {path: path.read_bytes() for path in tmp_path.glob("cache/v1/*")} == before
    missing = beamlock("compile", "absent.toml")
    assert (missing.returncode, "absent.toml" in missing.stderr) == (2, True)
