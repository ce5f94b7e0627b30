from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from beamlock import Transmitter
from beamlock_drivers.source import InputError
from beamlock_tools.simulator import (
    Bluetooth,
    Click,
    LineOfSight,
    OneRing,
    Scene,
    Sender,
    Simulation,
    paper_config,
)
from beamlock_tools.simulator.wifi import wifi_config

CONFIG = paper_config(2, 4, waveform={"data_blocks": 5})
OURS = Scene(CONFIG, (Sender(0, 60), Sender(1, 120)), frames=2)
WIFI = Scene(wifi_config(1, 4), (Sender(1, 60, rate_mbps=12, length_bytes=100),), frames=12)
# The preamble and header, then 80 samples for every 48 bits, with 22 of service and tail.
WIFI_SAMPLES = 400 + 80 * -(-(8 * 100 + 22) // 48)


def added(plain, **changes):
    """What the changes add, over the noise: for each frame, where it begins, and its samples."""
    simulations = Simulation(replace(plain, **changes)), Simulation(plain)
    (after, truths), (before, _) = (each.capture() for each in simulations)
    rest = after / simulations[0].noise_power ** 0.5 - before / simulations[1].noise_power ** 0.5
    for truth in truths:
        part = rest[truth.start : truth.start + 4000]
        there = np.flatnonzero(abs(part).max(axis=1) > 0.01)
        yield there[0], part[there[0] : there[-1] + 1]


def with_last(scene, **changes):
    return replace(scene, senders=(*scene.senders[:-1], replace(scene.senders[-1], **changes)))


def test_one_sender_uses_another_modulation_than_configured():
    scene = replace(with_last(OURS, modulation="64qam", snr_db=60), channel=LineOfSight())
    samples, truths = Simulation(scene).capture()
    good, wrong = truths[0].users
    assert [np.unique(user.symbols.real.round(3)).size for user in (good, wrong)] == [4, 8]
    transmitter = Transmitter(
        paper_config(2, 4, waveform={"data_blocks": 5}, user={"modulation": "64qam"}), 1
    )
    frame = transmitter.frame(wrong.payload, wrong.sequence)
    on_air = abs(samples[wrong.start :, 0][: frame.size] / wrong.taps[0, 0])
    np.testing.assert_allclose(on_air, abs(frame), atol=0.02)


def test_one_senders_channel_decorrelates_as_clarke_says_and_the_others_holds():
    scene = replace(with_last(OURS, doppler_hz=500), channel=OneRing(spread_deg=80, taps=60))
    first, second = Simulation(scene).capture()[1]
    np.testing.assert_array_equal(first.users[0].taps, second.users[0].taps)
    before, after = first.users[1].taps, second.users[1].taps
    expected = j0(2 * np.pi * 500 * (second.start - first.start) / 1e6)
    assert np.vdot(before, after) / np.vdot(before, before) == pytest.approx(expected, abs=0.15)


def test_wifi_frames_have_the_rate_and_length_asked_for():
    samples, truths = Simulation(
        replace(with_last(WIFI, snr_db=80), channel=LineOfSight())
    ).capture()
    assert {len(truth.users[0].payload) for truth in truths} == {100}
    on_air = np.flatnonzero(abs(samples[: truths[1].start, 0]) > 1e-3)
    assert np.ptp(on_air) == pytest.approx(WIFI_SAMPLES, abs=2)


def test_a_click_of_its_length_and_power_falls_in_each_frame():
    starts, clicks = zip(*added(WIFI, clicks=(Click(30),)), strict=True)
    assert {len(click) for click in clicks} == {10}
    assert len(set(starts)) > 10
    assert max(starts) < WIFI_SAMPLES
    assert np.mean(abs(np.array(clicks)) ** 2) == pytest.approx(1000, rel=0.25)


def test_bluetooth_is_gfsk_from_one_direction_that_hops_and_begins_within_frames():
    hops_mhz = set()
    for start, packet in added(WIFI, bluetooth=(Bluetooth(20, 70, duration_us=100),)):
        assert start < WIFI_SAMPLES + 10
        assert len(packet) == 2000
        np.testing.assert_allclose(abs(packet), 10, rtol=1e-3)
        step = np.exp(-1j * np.pi * np.cos(np.radians(70)))
        np.testing.assert_allclose(packet[:, 1], step * packet[:, 0], atol=0.02)
        mhz = np.angle(packet[1:, 0] / packet[:-1, 0]) * 20 / (2 * np.pi)
        hops_mhz.add(hop := round(mhz.mean()))
        assert abs(mhz - hop).max() == pytest.approx(0.16, abs=0.005)
        power = abs(np.fft.fft(packet[:, 0])) ** 2
        assert power[abs(np.fft.fftfreq(2000, 1 / 20) - hop) <= 0.5].sum() > 0.98 * power.sum()
    assert len(hops_mhz) > 5
    assert max(map(abs, hops_mhz)) <= 8


def test_bluetooth_fades_in_a_channel_of_its_own():
    device = Bluetooth(20, channel=OneRing(spread_deg=60, taps=6), duration_us=50)
    packets = [packet for _, packet in added(WIFI, bluetooth=(device,))]
    powers = np.array([np.mean(abs(packet) ** 2, axis=0) for packet in packets])
    # Rayleigh fading: a power's deviation equals its mean.
    assert (powers.mean(), powers.std()) == pytest.approx((100, 100), rel=0.4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: with_last(OURS, modulation="8psk"), "8psk"),
        (lambda: with_last(WIFI, modulation="qpsk"), "takes no modulation"),
        (lambda: with_last(OURS, rate_mbps=6), "takes no rate_mbps"),
        (lambda: with_last(WIFI, rate_mbps=7), "one of 6, 9"),
        (lambda: with_last(WIFI, length_bytes=5), "length_bytes"),
        (lambda: with_last(replace(OURS, channel=LineOfSight()), doppler_hz=9), "one-ring"),
        (lambda: replace(OURS, bluetooth=(Bluetooth(10),)), "hop_mhz"),
        (lambda: replace(OURS, clicks=(Click(10, length_samples=10**6),)), "length_samples"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(make, cause):
    with pytest.raises(InputError, match=cause):
        Simulation(make()).capture()
