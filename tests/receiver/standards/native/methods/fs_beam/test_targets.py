"""The paper's methods through the whole receiver, which finds the frames by itself."""

import base64
import json

import msgspec
import numpy as np
import pytest

from beamlock import Receiver, load_config
from beamlock_tools.accuracy import measure
from beamlock_tools.accuracy.row import Row
from beamlock_tools.simulator import (
    Frontend,
    Scene,
    Simulation,
    bench_top_config,
    load_channel,
    paper_config,
    senders_for,
)
from support.paper_model import APART, CLOSE, RANDOM, TEN, one_block_config


def outcome(method, angles, snr_db, frames, **options):
    config = one_block_config(len(angles))
    senders = senders_for(config, angles, snr_db=snr_db)
    scene = Scene(config, senders, motion="redraw", gap_samples=(0, 100))
    return measure(Row("", "", [scene], max_gap_db=2), frames=frames, method=method, **options)


@pytest.mark.parametrize(
    ("angles", "snr_db", "frames", "limit"),
    [(APART, 0, 60, 2), (APART, 10, 60, 2), (TEN, 0, 20, 2.5)],
)
def test_fs_beam_is_near_the_asymptote(angles, snr_db, frames, limit):
    score = outcome("fs-beam", angles, snr_db, frames).score
    assert score.mse_ratio <= limit
    assert score.angle_rms_deg < 1


def test_fs_beam_is_within_2_db_of_perfect_zero_forcing():
    assert 0 < outcome("fs-beam", APART, -3, 40).gap_db <= 2


@pytest.mark.parametrize("angles", [RANDOM, CLOSE])
def test_grouping_copes_with_overlapping_users(angles):
    score = outcome("fs-beam-ug", angles, 10, 40).score
    assert score.mse_ratio <= 4
    assert score.symbol_errors <= 2e-3 * score.symbols


@pytest.mark.parametrize("method", ["fs-beam", "fs-beam-ug"])
def test_long_frames_arrive_and_silent_users_stay_unreported(method):
    config = paper_config(4, waveform={"data_blocks": 50})
    scene = Scene(config, senders_for(config, snr_db=10, activity=0.7), motion="redraw")
    score = measure(Row("", "", [scene]), frames=10, method=method).score
    assert score.delivered == score.packets > 20
    assert score.phantoms == 0


@pytest.mark.parametrize("method", ["fs-beam", "fs-beam-ug"])
@pytest.mark.parametrize(("dc_db", "code"), [(-10, "none"), (20, "conv")])
def test_dc_offsets_cost_no_packet(method, dc_db, code):
    config = paper_config(4, user={"code": code})
    scene = Scene(config, senders_for(config, snr_db=10), frontend=Frontend(dc_db=dc_db))
    score = measure(Row("", "", [scene]), frames=5, method=method).score
    assert score.delivered == score.packets == 20


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("paper-4-users", "fs-beam"),
        ("paper-4-users", "fs-beam-ug"),
        ("measured-1-user", "fs-beam"),
        ("measured-4-users", "fs-beam-ug"),
        ("ray-traced-4-users", "fs-beam-ug"),
    ],
)
def test_every_packet_of_a_shared_capture_arrives(shared, name, method):
    stem = shared / "captures" / name
    config = load_config(stem.with_suffix(".toml"))
    config = msgspec.structs.replace(
        config, sync=msgspec.structs.replace(config.sync, method=method)
    )
    axes = np.fromfile(stem.with_suffix(".sigmf-data"), "<i2").astype(np.float32)
    frames = Receiver(config).decode(axes.view(np.complex64).reshape(-1, config.array.antennas))
    sent = map(json.loads, stem.with_suffix(".sent.jsonl").read_text().splitlines())
    expected = [(line["user"], base64.b64decode(line["payload"])) for line in sent]
    assert [(user.user, user.payload) for frame in frames for user in frame.users] == expected


def test_one_user_on_ray_traced_channels(shared):
    config = bench_top_config(1, 64, sync={"method": "fs-beam"})
    channel = load_channel(shared / "data" / "new_york_rays.npz", "site1")
    senders = senders_for(config, snr_db=10, cfo=(-0.4, 0.4))
    samples, truths = Simulation(Scene(config, senders, channel, 6, "redraw")).capture()
    payloads = [user.payload for frame in Receiver(config).decode(samples) for user in frame.users]
    assert payloads == [truth.users[0].payload for truth in truths]
