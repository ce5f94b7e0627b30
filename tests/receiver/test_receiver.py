import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamlock import Receiver
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.standard import Options
from beamlock_tools.simulator import Scene, Simulation, bench_top_config, paper_config, senders_for
from support.service import small_capture, small_config
from support.signals import add_frame, noise, plane_wave

CONFIG = paper_config(2, 16, waveform={"data_blocks": 3})
FRAME = CONFIG.waveform.frame_samples


def stream(config, starts, length, amplitude=10.0, taps=10):
    samples = noise(0, length, config.array.antennas)
    for index, start in enumerate(starts):
        for user in range(len(config.users)):
            channel = noise(1 + 9 * index + user, taps, samples.shape[1]) * amplitude / taps**0.5
            add_frame(samples, config, user, start, channel, cfo=0.3 - 0.25 * user)
    return samples


def heard(frames):
    return [(frame.sample, [user.payload for user in frame.users]) for frame in frames]


@pytest.mark.parametrize("amplitude", [6, 1000])
def test_frames_are_found_after_any_gap(amplitude):
    # Around a block, a gap puts the prefix's echo of the training where a frame is due.
    gaps = [0, 1, 9, 10, *range(50, 80, 3), 437, 438, 439, 1500]
    starts = np.cumsum([0] + [FRAME + gap for gap in gaps]).tolist()
    samples = stream(CONFIG, starts, starts[-1] + FRAME + 9, amplitude)
    assert heard(Receiver(CONFIG).decode(samples)) == [(start, [b"hello"] * 2) for start in starts]


@pytest.mark.parametrize("gap", [1, 2, 5, 9, 10, 30, 64, 73, 500])
def test_a_gap_is_noticed_after_frames_that_came_back_to_back(gap):
    starts = [FRAME * index + gap * (index >= 4) for index in range(7)]
    samples = stream(CONFIG, starts, starts[-1] + FRAME + 9)
    assert heard(Receiver(CONFIG).decode(samples)) == [(start, [b"hello"] * 2) for start in starts]


def test_a_long_prefix_where_a_frame_is_due_is_not_taken_for_it():
    waveform = {"fft_size": 1024, "cyclic_prefix": 256, "data_blocks": 3}
    config = paper_config(2, 8, waveform=waveform, sync={"taps": 32}, user={"code": "conv"})
    starts = [config.waveform.frame_samples * index + 1024 * (index >= 4) for index in range(6)]
    samples = noise(0, starts[-1] + 6000, 8) * np.float32(0.3)
    for start in starts:
        for user in (0, 1):
            add_frame(samples, config, user, start, noise(user + 50, 4, 8) * 0.5, cfo=0.1 * user)
    frames = Receiver(config).decode(samples)
    assert [payloads for _, payloads in heard(frames)] == [[b"hello"] * 2] * 6


def test_more_users_than_carriers_decode():
    waveform = {"fft_size": 32, "cyclic_prefix": 1}
    config = paper_config(40, 128, waveform=waveform, sync={"taps": 2}, user={"modulation": "qpsk"})
    samples = noise(0, 1200, 128) * np.float32(0.05)
    for user in range(40):
        angle_deg = np.degrees(np.arccos(-0.9 + 1.8 * user / 40))
        add_frame(samples, config, user, 100, plane_wave(config, angle_deg), cfo=0.2 * np.sin(user))
    frame = FrameDecoder(config).decode(samples, 0, 100)
    assert [user.payload for user in frame.users] == [b"hello"] * 40


STARTS = [3, 3 + FRAME, 3 + 2 * FRAME, 900, 2000]
SAMPLES = stream(CONFIG, STARTS, 2400)


@settings(max_examples=25)
@given(st.lists(st.integers(0, len(SAMPLES)), max_size=12))
def test_any_chunking_gives_the_result_of_one_call(cuts):
    receiver = Receiver(CONFIG)
    frames = [f for part in np.split(SAMPLES, sorted(cuts)) for f in receiver.feed(part)]
    frames += receiver.flush()
    assert [frame.sample for frame in frames] == STARTS
    assert frames == receiver.decode(SAMPLES)


def test_a_frame_that_the_end_cuts_short_is_not_reported():
    assert [f.sample for f in Receiver(CONFIG).decode(SAMPLES[:2200])] == STARTS[:-1]


@pytest.mark.parametrize("damage", [np.nan, np.inf, 1e30, 0])
@pytest.mark.parametrize("where", [slice(20, 30), slice(200, 280), slice(3, 3 + FRAME)])
def test_damage_costs_at_most_its_own_frame(damage, where):
    samples = SAMPLES.copy()
    samples[where] = damage
    frames = Receiver(CONFIG).decode(samples)
    assert heard(frames)[-4:] == [(start, [b"hello"] * 2) for start in STARTS[1:]]
    assert all(np.isfinite([user.cfo, user.evm]).all() for f in frames for user in f.users)


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_the_level_does_not_matter(scale):
    receiver = Receiver(CONFIG)
    assert heard(receiver.decode(SAMPLES * scale)) == heard(receiver.decode(SAMPLES))


@pytest.mark.parametrize("antennas", [1, 2, 3, 12, 100])
@pytest.mark.parametrize("make_config", [paper_config, bench_top_config])
def test_a_signal_without_noise_decodes(make_config, antennas):
    config = make_config(1, antennas, waveform={"data_blocks": 2})
    samples = np.zeros((config.waveform.frame_samples, antennas), np.complex64)
    add_frame(samples, config, 0, 0, plane_wave(config, 50), cfo=-0.45)
    (frame,) = Receiver(config).decode(samples)
    (user,) = frame.users
    assert user.payload == b"hello"
    assert user.cfo == pytest.approx(-0.45, abs=1e-3)
    assert user.doa_deg == (pytest.approx(50, abs=0.2) if antennas > 1 else None)


@pytest.mark.parametrize("snr_db", [-5, 10, 30])
def test_the_reported_snr_is_the_true_one(snr_db):
    config = bench_top_config(1, 32)
    samples = noise(7, 4000, 32)
    add_frame(samples, config, 0, 100, plane_wave(config, 71) * 10 ** (snr_db / 20))
    (frame,) = Receiver(config).decode(samples)
    assert frame.users[0].snr_db == pytest.approx(snr_db, abs=0.6)


def test_other_users_sidelobes_are_not_taken_for_noise():
    config = paper_config(10)
    scene = Scene(config, senders_for(config, snr_db=10), frames=6, motion="redraw")
    frames = Receiver(config).decode(Simulation(scene).capture()[0])
    powers = [10 ** (user.snr_db / 10) for frame in frames for user in frame.users]
    assert 10 * np.log10(np.mean(powers)) == pytest.approx(10, abs=0.5)


def test_a_weak_user_at_the_far_end_of_the_prefix_moves_the_window():
    config = bench_top_config(2, 16)
    samples = noise(8, 4200, 16)
    add_frame(samples, config, 0, 100, 30 * plane_wave(config, 60), cfo=0.1)
    add_frame(samples, config, 1, 115, 2 * plane_wave(config, 64), cfo=-0.3)
    frame = FrameDecoder(config).decode(samples, 0, 92)
    assert [user.payload for user in frame.users] == [b"hello"] * 2
    assert 98 <= frame.sample <= 101


@pytest.mark.parametrize("dc", [0.5, 3, 100])
def test_dc_is_removed_even_where_a_carrier_sits_on_it(dc):
    samples = SAMPLES + noise(9, 16) * np.float32(10 * dc)
    assert heard(Receiver(CONFIG).decode(samples)) == [(s, [b"hello"] * 2) for s in STARTS]


def test_skipped_retries_are_reported():
    samples = stream(CONFIG, [0], FRAME + 9, amplitude=1.0)
    hurried = Options(symbols=True, may_retry=lambda: False)
    frame = FrameDecoder(CONFIG).decode(samples, 0, 0, hurried)
    assert frame.retries_skipped
    assert [user.crc_ok for user in frame.users] == [False, False]


def test_the_rough_attempt_costs_no_packet_when_retries_are_skipped():
    samples, truths = small_capture()
    decoder, hurried = FrameDecoder(small_config()), Options(may_retry=lambda: False)
    for truth in truths:
        frame = decoder.decode(samples, 0, truth.start, hurried)
        assert [user.payload for user in frame.users] == [user.payload for user in truth.users]


def test_samples_of_the_wrong_shape_or_type_are_refused():
    with pytest.raises(ValueError, match=r"array\.antennas is 16"):
        Receiver(CONFIG).feed(SAMPLES.T)
    with pytest.raises(ValueError, match="must be complex"):
        Receiver(CONFIG).feed(SAMPLES.real)
