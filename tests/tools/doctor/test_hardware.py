"""Each of `doctor`'s checks passes on a healthy array, and finds its own fault."""

import msgspec
import numpy as np
import pytest

from beamlock_drivers.settings import ZmqSettings
from beamlock_drivers.zeromq.sender import ZmqSender
from beamlock_tools.doctor.diagnosis import check_samples
from beamlock_tools.doctor.examine import examine
from beamlock_tools.doctor.hardware import check_speed
from beamlock_tools.simulator import Frontend, OneRing, Scene, Sender, Simulation, paper_config

CONFIG = paper_config(2, 8, user={"modulation": "qpsk"}, waveform={"sample_rate_hz": 1e3})


def capture(cfo=0.1, **frontend):
    sender = Sender(0, doa_deg=60, snr_db=20, cfo=cfo)
    scene = Scene(CONFIG, (sender,), OneRing(3, 4), 5, frontend=Frontend(**frontend), seed=1)
    return Simulation(scene).capture()[0]


def problems(samples):
    findings = check_samples([samples], CONFIG, live=True, max_id=1)
    return {finding.topic: finding.text for finding in findings if finding.verdict == "problem"}


def test_a_healthy_array_has_no_problem():
    findings = {one.topic: one for one in check_samples([capture(bits=8)], CONFIG, live=True)}
    assert [topic for topic, one in findings.items() if one.verdict != "ok"] == ["user 1"]
    assert "5 of 5 packets, CFO +0.10" in findings["user 0"].text
    assert "not heard" in findings["user 1"].text


def test_a_dead_antenna():
    assert problems(capture(dead_antennas=(3,)))["dead antennas"].startswith("antenna 3:")


def test_clipping():
    assert "lower source.gain_db" in problems(capture(level_dbfs=-5, bits=12) / 16)["clipping"]


def test_a_radio_that_started_late():
    samples = capture()
    samples[:, 6:] = np.roll(samples[:, 6:], 200, axis=0)
    assert problems(samples)["alignment"].startswith("antennas 6, 7:")


def test_a_radio_on_a_clock_of_its_own():
    samples = capture()
    samples[:, 4:] *= np.exp(2j * np.pi * np.arange(len(samples)) / 2000)[:, None]
    assert "from antenna 3 to the next" in problems(samples)["coherence"]


@pytest.mark.parametrize("value", [0, np.nan])
def test_no_signal_at_all(value):
    assert "dead antennas" in problems(np.full((4000, 8), value, np.complex64))


def test_a_rate_that_no_machine_holds():
    waveform = msgspec.structs.replace(CONFIG.waveform, sample_rate_hz=1e12)
    finding = check_speed(capture(), msgspec.structs.replace(CONFIG, waveform=waveform), live=True)
    assert (finding.verdict, "frames will be dropped" in finding.text) == ("problem", True)


def test_a_sender_that_sends_nothing():
    with ZmqSender("tcp://127.0.0.1:*", channels=8) as sender:
        (finding,) = examine(CONFIG, ZmqSettings(sender.endpoint), seconds=1, patience_s=0.2)
    assert (finding.verdict, "no sample in 0.2 s" in finding.text) == ("problem", True)
