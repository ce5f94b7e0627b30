"""What failures cost, counted in remedies, and what the remedies win."""

import json
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import pytest

from beamlock import Receiver
from beamlock_tools.accuracy.lab_rows import lab_scene
from beamlock_tools.bench.remedies import with_effort
from beamlock_tools.simulator import (
    GainStep,
    NoiseBurst,
    OneRing,
    Scene,
    Simulation,
    bench_top_config,
    paper_config,
    senders_for,
)


def received(scene, effort=1.0):
    """The packets of each user that are right, who was heard, and how often each remedy ran."""
    config = with_effort(scene, effort).config
    samples, truths = Simulation(scene).capture()
    sent = {(user.user, user.payload) for truth in truths for user in truth.users}
    frames = Receiver(config).decode(samples)
    users = [user for frame in frames for user in frame.users]
    assert all((user.user, user.payload) in sent for user in users if user.crc_ok)
    assert not any(frame.retries_skipped for frame in frames)
    tried = sum((Counter({k: n for k, (n, _) in f.remedies.items()}) for f in frames), Counter())
    return Counter(u.user for u in users if u.crc_ok), Counter(u.user for u in users), tried


def with_last_sender(config, snr_db=20, **changes):
    *others, last = senders_for(config, snr_db=snr_db)
    return Scene(config, (*others, replace(last, **changes)), frames=4, motion="redraw")


@pytest.mark.parametrize("make_config", [bench_top_config, paper_config])
@pytest.mark.parametrize(
    ("configured", "sent"),
    [("16qam", "64qam"), ("16qam", "qpsk"), ("qpsk", "16qam"), ("64qam", "16qam")],
)
def test_another_modulation_is_reported_and_gets_no_remedy(make_config, configured, sent):
    config = make_config(3, 16, user={"modulation": configured, "code": "conv"})
    passed, heard, tried = received(with_last_sender(config, 25, modulation=sent))
    assert (passed, heard[2]) == ({0: 4, 1: 4}, 4)
    # Without pilots, only the other constellation can show it, and now and then does not.
    assert tried.total() <= (0 if config.waveform.pilot_spacing else 2)


def test_a_tracker_that_slips_is_not_taken_for_another_modulation():
    passed, _, _ = received(replace(lab_scene(phase_noise_deg=10), frames=100))
    assert passed.total() == 400


def test_another_code_gets_no_remedy():
    scene = with_last_sender(bench_top_config(3, 8, user={"code": "ldpc"}))
    frames = Receiver(bench_top_config(3, 8)).decode(Simulation(scene).capture()[0])
    assert [(len(frame.users), frame.remedies) for frame in frames] == [(3, {})] * 4


@pytest.mark.parametrize("doppler_hz", [3600, 8000])
def test_a_user_too_fast_to_follow_gets_no_refit(doppler_hz):
    passed, heard, tried = received(with_last_sender(bench_top_config(), doppler_hz=doppler_hz))
    assert (passed, heard[3], tried["refit"]) == ({0: 4, 1: 4, 2: 4}, 4, 0)


@pytest.mark.parametrize(
    ("antennas", "modulation", "code", "doppler_hz"),
    [(16, "16qam", "none", 1800), (4, "64qam", "conv", 2500)],
)
def test_users_pass_beside_one_too_fast(antennas, modulation, code, doppler_hz):
    config = bench_top_config(3, antennas, user={"modulation": modulation, "code": code})
    scene = replace(with_last_sender(config, 27, doppler_hz=doppler_hz), frames=12, seed=3)
    (without, _, _), (passed, _, _) = received(scene, effort=0), received(scene)
    assert without[0] + without[1] < passed[0] + passed[1] == 24


def test_no_remedy_costs_a_packet_that_has_passed():
    scene = lab_scene(paper_config(4, 8), (50, 75, 105, 130), snr_db=24)
    scene = replace(scene, frames=60, gain_step=GainStep(2))
    samples, _ = Simulation(scene).capture()

    def packets(effort):
        receiver = Receiver(with_effort(scene, effort).config)
        return {u.payload for f in receiver.decode(samples) for u in f.users if u.crc_ok}

    assert all(packets(0) < packets(effort) for effort in (0.1, 0.25))


def test_effort_0_makes_no_further_attempt_and_loses_what_they_win():
    config = bench_top_config()
    scene = Scene(config, senders_for(config, snr_db=15), OneRing(doppler_hz=1200), frames=3)
    (without, _, tried), (passed, _, _) = received(scene, effort=0), received(scene)
    assert (tried, passed.total()) == ({}, 12)
    assert without.total() < 6


@pytest.mark.parametrize(
    "fault", [{"clock_ppm": 900.0, "delay_samples": 4}, {"phase_noise_deg": 22}]
)
def test_poor_oscillators_are_tracked_again(fault):
    config = bench_top_config(2, 8)
    scene = Scene(config, senders_for(config, snr_db=20, **fault), frames=12, motion="redraw")
    passed, _, tried = received(scene)
    assert passed.total() >= 22 > received(scene, effort=0)[0].total()
    assert tried["retrack"]


@pytest.mark.parametrize(
    ("antennas", "modulation", "snr_db"), [(1, "64qam", 35), (1, "qpsk", 20), (4, "16qam", 20)]
)
@pytest.mark.parametrize("at_samples", [None, (20, 250)], ids=["anywhere", "training"])
def test_a_click_costs_no_coded_packet(antennas, modulation, snr_db, at_samples):
    config = bench_top_config(1, antennas, user={"modulation": modulation})
    senders, click = (
        senders_for(config, [70], snr_db=snr_db),
        NoiseBurst(snr_db + 20, blocks=10 / 272, at_samples=at_samples),
    )
    scene = Scene(config, senders, frames=20, motion="redraw", gap_samples=500, bursts=(click,))
    assert received(scene)[0] == {0: 20}


@pytest.mark.parametrize("wild", [1e4, 1e9, 1e30, float("nan")])
def test_a_wild_sample_in_the_data_costs_no_packet(wild):
    scene = with_last_sender(bench_top_config(3, 8))
    samples, truths = Simulation(scene).capture()
    samples[truths[1].start + 1000, 2] = wild
    assert sum(u.crc_ok for f in Receiver(scene.config).decode(samples) for u in f.users) == 12


@pytest.mark.parametrize(("name", "packets"), [("click", 20), ("wrong-modulation", 8)])
def test_the_shared_faults_give_their_packets(shared, name, packets):
    stem = shared / "faults" / name
    command = [
        sys.executable,
        "-m",
        "beamlock_tools",
        "decode",
        stem,
        "-c",
        f"{stem}.toml",
        "--json",
    ]
    assert json.loads(subprocess.check_output(command).splitlines()[-1])["packets"] == packets
