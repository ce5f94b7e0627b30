"""What a release stored still opens, whole. Each folder was written by one; v1 by 663092c."""

import base64
import csv
import json
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest
from scapy.utils import RawPcapReader

from beamlock.messaging.messages import Message, to_lines

V1, SECOND = Path(__file__).parent / "v1", Path(__file__).parent / "6ead3de"
each_release = pytest.mark.parametrize("release", [V1, SECOND], ids=lambda folder: folder.name)
each_log = pytest.mark.parametrize(
    ("log", "flags"),
    [
        (V1 / "results.jsonl", ["--symbols"]),
        (SECOND / "results.jsonl", ["--symbols", "--channels", "--paths"]),
        (SECOND / "decoded.jsonl", ["--paths"]),
    ],
)


def decode(release, *flags, recording="recording.sigmf-meta", config="set-up.toml"):
    command = ["decode", release / recording, "--config", release / config, *flags]
    return subprocess.check_output([sys.executable, "-m", "beamlock_tools", *command], text=True)


def parse(lines):
    return [json.loads(line) for line in lines.splitlines()]


def of_type(messages, kind, *fields):
    return [[m[field] for field in fields] for m in messages if m["type"] == kind]


def sent_payloads(recording):
    annotations = json.loads(recording.read_text())["annotations"]
    return [base64.b64decode(each["beamlock:payload"]) for each in annotations]


@each_log
def test_the_recording_and_its_calibration_give_the_logged_results(log, flags):
    released, today = parse(log.read_text()), parse(decode(log.parent, "--json", *flags))
    fields = ("v", "seq", "user", "frame", "sequence", "payload")
    assert of_type(today, "data", *fields) == of_type(released, "data", *fields)
    sent = sent_payloads(log.parent / "recording.sigmf-meta")
    assert [base64.b64decode(p) for (p,) in of_type(today, "data", "payload")] == sent
    # The array's phases are random, so only the calibration file can make these right.
    angles = [angle for (angle,) in of_type(today, "telemetry", "doa_deg")]
    assert angles == pytest.approx([70, 120] * (len(sent) // 2), abs=1)
    for logged in released:
        assert logged.keys() <= next(m for m in today if m["type"] == logged["type"]).keys()


@each_log
def test_the_result_log_opens_whole(log, flags):
    for logged in parse(log.read_text()):
        message = msgspec.json.decode(json.dumps(logged), type=Message)
        assert logged.items() <= json.loads(to_lines([message])).items()


@each_release
def test_csv_columns_keep_their_places(release):
    released = next(csv.reader((release / "telemetry.csv").read_text().splitlines()))
    assert next(csv.reader(decode(release, "--csv").splitlines()))[: len(released)] == released


def test_arrays_keep_their_names_types_shapes_and_meaning(tmp_path):
    decode(SECOND, "--paths", "--output", tmp_path / "today.npz")
    with np.load(SECOND / "arrays.npz") as released, np.load(tmp_path / "today.npz") as today:
        for name, array in released.items():
            assert (today[name].dtype, today[name].shape) == (array.dtype, array.shape), name
        for name in ("version", "user", "frame", "sequence", "payloads", "payload_bytes"):
            np.testing.assert_array_equal(today[name], released[name], name)
        # Estimates may improve, but stay within the noise. A channel is right up to a phase.
        assert np.abs(today["symbols"] - released["symbols"]).mean() < 0.1
        np.testing.assert_allclose(abs(today["channels"]), abs(released["channels"]), rtol=0.1)


def test_pcap_keeps_its_link_type_radiotap_fields_and_packets(tmp_path):
    def read(path):
        with RawPcapReader(str(path)) as reader:
            return (reader.linktype, reader.nano), [data for data, _ in reader]

    decode(SECOND, "--pcap", tmp_path / "x.pcap", recording="wifi.sigmf-meta", config="wifi.toml")
    (old_kind, released), (kind, today) = read(SECOND / "wifi.pcap"), read(tmp_path / "x.pcap")
    assert kind == old_kind
    for old, new, sent in zip(
        released, today, sent_payloads(SECOND / "wifi.sigmf-meta"), strict=True
    ):
        old_fields, fields = (int.from_bytes(data[4:8], "little") for data in (old, new))
        assert fields & old_fields == old_fields
        assert new[int.from_bytes(new[2:4], "little") :] == sent
