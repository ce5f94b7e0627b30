"""The real commands and the real daemon, on virtual radios."""

import json
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from beamlock import Packet, Status, Subscriber, Telemetry
from beamlock_tools.local_daemon import LocalDaemon, to_toml
from beamlock_tools.simulator import OneRing, Scene, Simulation, bench_top_config, senders_for
from support.recordings import write_recording
from support.service import ANY_PORT, beamlock, take_until

RATE_HZ = 1e5  # slow enough for a busy machine to drop nothing


def two_radios(virtual, first, second, **tables):
    devices = [virtual(channels=4, **first), virtual(first_channel=4, channels=4, **second)]
    source = {"kind": "soapy", "devices": devices, "center_frequency_hz": 2.4e9}
    source |= {"clock_source": "external", "time_source": "external", "stall_timeout_s": 30}
    return bench_top_config(
        users=2,
        antennas=8,
        waveform={"sample_rate_hz": RATE_HZ, "data_blocks": 4},
        source=source,
        publish={"endpoint": ANY_PORT, "wait_for_subscribers": 1},
        workers={"count": 1},
        **tables,
    )


def of_type(messages, kind):
    return [message for message in messages if isinstance(message, kind)]


def test_two_users_on_two_radios_through_an_overflow_and_a_silent_loss(virtual, tmp_path):
    played = {"capture": tmp_path / "air.sigmf-meta", "loop": 0, "noise_dbfs": -60}
    # Frame n lies from 200 + 1500·n to 1560 + 1500·n: these touch frames 3 and 4, and 8.
    faults = ({"overflow": "5500+1000"}, {"lose": "12900+3"})
    config = two_radios(virtual, *(played | fault for fault in faults))
    senders = senders_for(config, [60, 110], snr_db=20)
    samples, truths = Simulation(
        Scene(config, senders, OneRing(5, 6), 12, gap_samples=140)
    ).capture()
    write_recording(tmp_path / "air", samples, "ci16_le")

    def played_out(messages):
        statuses = of_type(messages, Status)
        return statuses and statuses[-1].samples > len(samples)

    with LocalDaemon(config) as daemon, Subscriber(daemon.endpoint) as subscriber:
        messages = take_until(subscriber, played_out)
        daemon.process.terminate()
        messages += take_until(subscriber, lambda _: subscriber.ended)
        assert daemon.process.wait() == 0
    whole = [frame for frame in truths if frame.index not in (3, 4, 8)]
    sent = [(user.user, user.payload) for frame in whole for user in frame.users]
    assert [(packet.user, packet.payload) for packet in of_type(messages, Packet)] == sent
    status = messages[-1]
    assert (status.samples_lost, status.overflows, status.frames_dropped) == (1003, 1, 0)
    first, *_, last = of_type(messages, Telemetry)
    assert last.time_ns - first.time_ns == pytest.approx((last.sample - first.sample) * 1e4, abs=2)


def test_two_transmitters_share_their_slots_and_a_file_arrives_byte_for_byte(virtual, tmp_path):
    air = {"air": tmp_path / "air"}
    config = two_radios(virtual, air, air)
    (tmp_path / "setup.toml").write_text(to_toml(config))
    data = np.random.default_rng(0).bytes(3000)
    (tmp_path / "file").write_bytes(data)

    def transmit(user, *flags, **device):
        command = [sys.executable, "-m", "beamlock_tools", "transmit", "setup.toml"]
        command += ["--user", str(user), "--device", virtual(**air, **device), *flags]
        process = subprocess.Popen([*command, "--time-source", "external"], cwd=tmp_path)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    def received(messages):
        return b"".join(packet.payload for packet in of_type(messages, Packet) if packet.user == 1)

    with ExitStack() as stack:
        transmit(0, angle_deg=50, offset_hz=40)
        daemon = stack.enter_context(LocalDaemon(config))
        subscriber = stack.enter_context(Subscriber(daemon.endpoint))
        take_until(subscriber, lambda messages: of_type(messages, Packet))
        sender = transmit(1, "--input", "file", angle_deg=120, offset_hz=-90)
        messages = take_until(subscriber, lambda so_far: len(received(so_far)) >= len(data))
        assert sender.wait() == 0
    assert received(messages) == data
    heard = [[one for one in of_type(messages, Telemetry) if one.user == user] for user in (0, 1)]
    assert {one.frame for one in heard[0]} & {one.frame for one in heard[1]}
    for reports, doa_deg, cfo_hz in zip(heard, (50, 120), (40, -90), strict=True):
        assert np.median([one.doa_deg for one in reports]) == pytest.approx(doa_deg, abs=2)
        assert np.median([one.cfo_hz for one in reports]) == pytest.approx(cfo_hz, abs=2)


def test_doctor_record_and_calibrate(virtual, tmp_path):
    assert "driver=virtual" in beamlock("doctor", "--find", "driver=virtual").stdout
    source = {"kind": "soapy", "devices": [virtual(capture=tmp_path / "air.sigmf-meta")]}
    source |= {"center_frequency_hz": 9e8, "gain_db": [0, 0, -40, 2]}
    config = bench_top_config(1, 4, waveform={"sample_rate_hz": RATE_HZ}, source=source)
    scene = Scene(config, senders_for(config, [75], snr_db=25), OneRing(0, 1, 1), 3)
    write_recording(tmp_path / "air", Simulation(scene).capture()[0])
    (tmp_path / "setup.toml").write_text(to_toml(config))

    checked = beamlock("doctor", "setup.toml", cwd=tmp_path)
    (problem,) = [line for line in checked.stdout.splitlines() if line.startswith("problem")]
    assert (checked.returncode, "antenna 2:" in problem) == (1, True)

    assert beamlock("record", "setup.toml", "x", "--seconds", 0.2, cwd=tmp_path).returncode == 0
    arguments = ("--config", "setup.toml", "--user", 0, "--angle", 75, "--output", "array.json")
    assert "One path explains" in beamlock("calibrate", "x", *arguments, cwd=tmp_path).stdout
    stored = json.loads((tmp_path / "array.json").read_text())
    assert (stored["version"], stored["center_frequency_hz"]) == (1, 9e8)
    gains_db = [antenna["gain_db"] for antenna in stored["antennas"]]
    assert gains_db == pytest.approx([0, 0, -40, 2], abs=0.2)
    assert [antenna["phase_deg"] for antenna in stored["antennas"]] == pytest.approx([0] * 4, abs=1)
