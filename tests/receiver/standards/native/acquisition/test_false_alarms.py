"""Nobody is reported who did not send, whatever is on the air."""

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


@pytest.mark.parametrize("users", [4, 8])
def test_real_recordings_of_another_waveform_hold_nobody(shared, users):
    paths = sorted((shared / "data" / "renew").glob("*mimo*"))
    assert len(paths) == 5
    receiver = Receiver(set_up(64, 1 / 4, 0.1, 8, users))
    for path in paths:
        [samples] = [array for name, array in loadmat(path).items() if name.startswith("rx_vec")]
        frames = receiver.decode(samples if samples.shape[1] == 8 else samples.T)
        assert [frame.users for frame in frames if frame.users] == []
