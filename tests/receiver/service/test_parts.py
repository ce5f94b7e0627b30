"""The ring, the message encodings, the result log and the cache folder."""

import json
import os
import resource

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamlock import ConfigError, Packet, Status, Symbols
from beamlock.cache import cache_folder
from beamlock.messaging.messages import from_parts, to_lines, to_parts
from beamlock.messaging.result_log import ResultLog
from beamlock.service.ring import Ring


@pytest.mark.parametrize("antennas", [1, 3, 128])
def test_a_span_across_the_rings_end_is_contiguous_and_shared(antennas):
    ring = Ring(1024, antennas)
    values = np.arange(20 * antennas, dtype=np.complex64).reshape(20, antennas)
    if (pid := os.fork()) == 0:
        ring.view(7 * 1024 - 10, 20)[:] = values
        os._exit(0)
    os.waitpid(pid, 0)
    assert ring.view(1024 - 10, 20).flags.c_contiguous
    assert np.array_equal(ring.view(0, 10), values[10:])


def test_too_little_memory_names_the_remedy():
    with pytest.raises(OSError, match=r"shared memory.*workers\.buffer_mb"):
        Ring(psutil.virtual_memory().total // 8, 2)


@given(st.binary(), st.integers(-(2**63), 2**63))
def test_messages_survive_the_wire(payload, sample):
    packet = Packet(seq=4, user=7, frame=2, sample=sample, sequence=9, payload=payload)
    topic, header, body = to_parts(packet)
    assert (topic, body) == (b"data/7/", payload)
    fields = {"v": 1, "type": "data", "seq": 4, "user": 7, "frame": 2, "sequence": 9}
    assert json.loads(header) == fields | {"sample": sample}
    assert from_parts([topic, header, body]) == packet


@given(st.binary(max_size=6), st.integers(0, 70), st.integers(0, 4))
def test_damaged_messages_parse_or_raise_value_error(junk, at, count):
    topic, header, body = to_parts(Symbols(user=1, sample=0, payload=bytes(16)))
    parts = [topic, header[:at] + junk + header[at + 1 :], body + junk, junk][:count]
    try:
        message = from_parts(parts)
    except ValueError:
        return
    assert (message.v, count, message.symbols.size) == (1, 3, 2)


def test_nan_is_null():
    assert json.loads(to_lines([Status(state="ended", load=float("nan"))]))["load"] is None


def test_a_full_disk_costs_only_counted_lines(tmp_path):
    path = tmp_path / "results.jsonl"
    packets = [Packet(seq=n, user=1, sample=0, sequence=0, payload=b"x") for n in range(6)]
    line_bytes = len(to_lines(packets[:1]))
    log = ResultLog(str(path))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    log._log.warning = lambda _: None  # The limit holds for pytest's own files too.
    resource.setrlimit(resource.RLIMIT_FSIZE, (2 * line_bytes + 9, limits[1]))
    try:
        log.send(packets[:4])
        log.send(packets[4:5])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    log.send(packets[5:])
    log.before_status(status := Status(state="ended"))
    log.close()
    whole = [json.loads(line) for line in path.read_text().splitlines() if line.endswith("}")]
    assert [line["seq"] for line in whole] == [0, 1, 5]
    assert status.log_errors == 3


def test_a_log_that_cannot_be_opened_names_its_key(tmp_path):
    with pytest.raises(ConfigError, match=r"publish\.log"):
        ResultLog(str(tmp_path / "absent" / "results.jsonl"))


def test_an_unwritable_cache_falls_back_to_a_private_folder(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("BEAMLOCK_CACHE_DIR", str(tmp_path / "file" / "cache"))
    folder = cache_folder.__wrapped__()
    assert folder.stat().st_mode & 0o777 == 0o700
    assert "set BEAMLOCK_CACHE_DIR" in caplog.text
