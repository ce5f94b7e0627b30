"""Nobody is reported who did not send, whatever is on the air."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

from beamlock import Receiver
from beamlock_tools.simulator import OneRing, Scene, Sender, Simulation, bench_top_config


def invented(config, senders, taps, seed, frames=6):
    scene = Scene(
        config, senders, OneRing(5, taps), frames, "redraw", gap_samples=(0, 200), seed=seed
    )
    found = Receiver(config).decode(Simulation(scene).capture()[0])
    sending = {sender.id for sender in senders}
    return [user.user for frame in found for user in frame.users if user.user not in sending]


def set_up(size, prefix_share, guard_share, antennas, users, **sync):
    waveform = {"fft_size": size, "cyclic_prefix": int(size * prefix_share)}
    waveform["guard_carriers"] = round(size * guard_share)
    return bench_top_config(users, antennas, waveform=waveform, sync=sync)


@settings(max_examples=20)
@example(64, 1 / 4, 0.1, 8, 8, 25, 10, [100, 101], 0)
@example(64, 1 / 4, 0.1, 8, 8, 25, 10, [0, 101], 0)
@example(64, 1 / 4, 0.1, 8, 8, 35, 1, [0, 1, 101], 0)
@example(64, 1 / 4, 0.1, 32, 8, 30, 10, [0, 100, 101], 2)
@given(
    size=st.sampled_from([32, 64, 128]),
    prefix_share=st.sampled_from([1 / 16, 1 / 8, 1 / 4]),
    guard_share=st.sampled_from([0, 0.1, 0.25]),
    antennas=st.sampled_from([1, 2, 8, 24]),
    users=st.integers(1, 8),
    snr_db=st.integers(0, 45),
    taps=st.integers(1, 12),
    ids=st.sampled_from([[100], [100, 101], [0, 101], [0]]),
    seed=st.integers(0, 1000),
)
def test_strangers_are_nobody(
    size, prefix_share, guard_share, antennas, users, snr_db, taps, ids, seed
):
    config = set_up(size, prefix_share, guard_share, antennas, users)
    senders = tuple(Sender(each, (20, 160), snr_db) for each in ids)
    assert invented(config, senders, min(taps, config.taps), seed) == []


def test_the_rate_holds_where_it_is_high_enough_to_count():
    config = set_up(64, 1 / 4, 0.1, 8, 4, false_alarm_rate=1e-4, timing="common")
    senders = (Sender(100, 60, 25), Sender(101, 115, 25))
    frames = 40
    allowed = 1e-4 * frames * (config.waveform.frame_samples + 100)
    assert len(invented(config, senders, 10, 1, frames)) <= allowed + 2 * allowed**0.5


def dense_set_up(modulation, code="none", timing="any"):
    """802.11's carriers, for eight users. Decisions on a dense constellation copy any signal."""
    waveform = {"fft_size": 64, "cyclic_prefix": 16, "guard_carriers": 6, "pilot_spacing": 13}
    user = {"modulation": modulation, "code": code}
    waveform |= {"dc_null": True}
    return bench_top_config(8, 8, waveform=waveform, user=user, sync={"timing": timing})


def reported(config, samples):
    frames = Receiver(config).decode(samples)
    return [(user.user, frame.sample) for frame in frames for user in frame.users]


@pytest.mark.parametrize(
    ("modulation", "ids", "snr_db", "channel", "offset", "seed"),
    [
        ("64qam", [100, 101], 25, OneRing(5, 10), (0, 1100), 1),
        ("64qam", [0, 101], 35, OneRing(20, 4), 0, 0),
        ("256qam", [100, 101], 25, OneRing(30, 10), 0, 0),
        ("256qam", [0, 101], 25, OneRing(5, 10), (0, 1100), 1),
    ],
)
def test_guesses_at_a_stranger_make_no_user(modulation, ids, snr_db, channel, offset, seed):
    config = dense_set_up(modulation)
    senders = tuple(Sender(each, (20, 160), snr_db, offset_samples=offset) for each in ids)
    scene = Scene(config, senders, channel, 8, "redraw", gap_samples=0, seed=seed)
    assert {user for user, _ in reported(config, Simulation(scene).capture()[0])} <= set(ids)


@pytest.mark.parametrize("offset", [0, 400])
def test_users_whose_every_packet_fails_keep_their_telemetry(offset):
    config = dense_set_up("64qam")
    senders = Sender(2, 60, 14), Sender(5, 110, 10, offset_samples=offset)
    samples, truths = Simulation(Scene(config, senders, frames=4, gap_samples=900)).capture()
    frames = Receiver(config).decode(samples)
    found = [(user.user, frame.sample) for frame in frames for user in frame.users]
    sent = [(user.user, user.start) for truth in truths for user in truth.users]
    assert np.array(found) == pytest.approx(np.array(sent), abs=16)
    assert [user for user, _ in found] == [2, 5] * 4
    assert not any(user.crc_ok for frame in frames for user in frame.users)


def test_two_users_of_equal_power_on_two_antennas_are_both_proven():
    waveform, user = {"fft_size": 64, "guard_carriers": 6}, {"modulation": "256qam", "code": "none"}
    config = bench_top_config(2, 2, waveform=waveform, user=user, sync={"timing": "common"})
    senders = Sender(0, 45, 20), Sender(1, 80, 20)
    scene = Scene(config, senders, OneRing(5, 4), 10, "redraw", gap_samples=500)
    frames = Receiver(config).decode(Simulation(scene).capture()[0])
    assert sum(not user.crc_ok for frame in frames for user in frame.users) >= 18


@pytest.mark.parametrize(
    ("modulation", "code", "timing", "order", "gap_samples", "cfo"),
    [
        ("16qam", "none", "any", [0, 1, 2, 3, 4], 0, 0),
        ("64qam", "none", "any", [0, 1, 2, 3, 4], 0, 0),
        ("256qam", "conv", "any", [3, 1, 0], 217, 0.3),
        ("64qam", "ldpc", "common", [2, 4, 1], 0, -0.2),
    ],
)
def test_real_recordings_of_another_waveform_hold_nobody(
    shared, modulation, code, timing, order, gap_samples, cfo
):
    paths, parts = sorted((shared / "data" / "renew").glob("*mimo*")), []
    assert len(paths) == 5
    for path in (paths[index] for index in order):
        [part] = [array for name, array in loadmat(path).items() if name.startswith("rx_vec")]
        parts += [part if part.shape[1] == 8 else part.T, np.zeros((gap_samples, 8))]
    samples = np.concatenate(parts)
    samples *= np.exp(2j * np.pi * cfo / 64 * np.arange(len(samples)))[:, None]
    assert reported(dense_set_up(modulation, code, timing), samples) == []
