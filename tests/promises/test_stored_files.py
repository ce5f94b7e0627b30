"""What a release stored still opens, whole. The files in v1/ were written by 663092c."""

import base64
import csv
import json
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from beamlock.messaging.messages import Message, to_lines

V1 = Path(__file__).parent / "v1"
LOG = [json.loads(line) for line in (V1 / "results.jsonl").read_text().splitlines()]


def decode(*flags):
    command = ["decode", V1 / "recording.sigmf-meta", "--config", V1 / "set-up.toml", *flags]
    return subprocess.check_output([sys.executable, "-m", "beamlock_tools", *command], text=True)


def of_type(messages, kind, *fields):
    return [[m[field] for field in fields] for m in messages if m["type"] == kind]


def test_the_recording_and_its_calibration_give_the_logged_results():
    today = [json.loads(line) for line in decode("--json", "--symbols").splitlines()]
    fields = ("v", "seq", "user", "frame", "sequence", "payload")
    assert of_type(today, "data", *fields) == of_type(LOG, "data", *fields)
    annotations = json.loads((V1 / "recording.sigmf-meta").read_text())["annotations"]
    sent = [[base64.b64decode(each["beamlock:payload"])] for each in annotations]
    assert [[base64.b64decode(p)] for (p,) in of_type(today, "data", "payload")] == sent
    # The array's phases are random, so only the calibration file can make these right.
    angles = [angle for (angle,) in of_type(today, "telemetry", "doa_deg")]
    assert angles == pytest.approx([70, 120] * 3, abs=1)
    for logged in LOG:
        assert logged.keys() <= next(m for m in today if m["type"] == logged["type"]).keys()


def test_the_result_log_opens_whole():
    for logged in LOG:
        message = msgspec.json.decode(json.dumps(logged), type=Message)
        assert logged.items() <= json.loads(to_lines([message])).items()


def test_csv_columns_keep_their_places():
    released = next(csv.reader((V1 / "telemetry.csv").read_text().splitlines()))
    assert next(csv.reader(decode("--csv").splitlines()))[: len(released)] == released
