"""The first attempt, which stops where the packets are safe."""

import numpy as np
import pytest

from beamlock import Receiver
from beamlock.phy.joint.noise_probe import probe_noise
from beamlock.phy.joint.on_air import _prepare, _separate, air_model, separate
from beamlock.phy.joint.sync import Channels
from beamlock.phy.joint.sync.delay_window import DelayWindow
from beamlock.simd.fft import slot_of
from beamlock.simd.memory import complex_lanes
from beamlock.standards.native.layout import Layout
from beamlock_tools.simulator import Scene, Simulation, Tone, bench_top_config, senders_for
from support.signals import from_lanes, noise, to_lanes
from support.twins import twin_of

SIZE, USERS, BEAMS = 256, 3, 7
LAYOUT = Layout(bench_top_config().waveform)
TRAININGS = np.array([LAYOUT.training(user) for user in range(USERS)])
WINDOW, DELAYS = DelayWindow(LAYOUT, TRAININGS, 6), np.array([0, 9, 4])


def channels_with(cfos, beams=BEAMS):
    taps = noise(0, USERS, WINDOW.profile.size, beams) * np.float32(100 * WINDOW.profile[:, None])
    ones = np.ones(beams, np.float32)
    return Channels([0, 1, 2], np.array(cfos), WINDOW, DELAYS, taps, ones[:3], [0.0] * 3, ones, 1.0)


def on_the_air(channels, symbols):
    """[beam, instant, block], from `symbols[user, carrier, block]`."""
    spectra = np.zeros((USERS, channels.taps.shape[2], SIZE, symbols.shape[2]), complex)
    spectra[:, :, LAYOUT.bins] = np.einsum("ksb,ksi->kbsi", channels.responses(), symbols)
    turns = np.exp(2j * np.pi * np.outer(channels.cfos, np.arange(SIZE) - (SIZE - 1) / 2) / SIZE)
    return np.einsum("kn,kbni->bni", turns, np.fft.ifft(spectra, axis=2, norm="ortho"))


def separated(channels, received):
    model, missed = air_model(LAYOUT, channels, np.arange(BEAMS), np.ones(BEAMS, np.float32))
    spectra = complex_lanes(1, USERS, SIZE)
    errors = separate(model, to_lanes(received[None]), spectra)
    return from_lanes(spectra)[0][:, slot_of(SIZE)][:, LAYOUT.bins], errors, missed


@twin_of(_prepare, _separate)
def test_with_one_cfo_it_is_the_lmmse_of_each_carrier():
    channels, received = channels_with([0.3] * 3), noise(1, BEAMS, SIZE, 16)
    got, errors, missed = separated(channels, received)
    turns = np.exp(-2j * np.pi * 0.3 * (np.arange(SIZE) - (SIZE - 1) / 2) / SIZE)
    spectra = np.fft.fft(received * turns[:, None], axis=1, norm="ortho")[:, LAYOUT.bins]
    responses = channels.responses()
    inverses = np.linalg.inv(np.einsum("jsb,ksb->sjk", responses.conj(), responses) + np.eye(USERS))
    expected = np.einsum("sjk,ksb,bsi->jsi", inverses, responses.conj(), spectra)
    np.testing.assert_allclose(got, expected, atol=1e-4)
    np.testing.assert_allclose(errors[:, LAYOUT.bins], np.einsum("skk->ks", inverses), rtol=1e-3)
    assert missed == 0


@pytest.mark.parametrize("cfos", [[0.2, -0.2, 0.05], [2.1, -1.8, 0.4]])
def test_with_many_cfos_it_misses_no_more_than_it_says(cfos):
    channels, symbols = channels_with(cfos), noise(2, USERS, LAYOUT.bins.size, 16)
    got, _, missed = separated(channels, on_the_air(channels, symbols))
    assert np.mean(np.abs(got - symbols) ** 2, axis=(1, 2)).max() < missed < 0.02


@twin_of(probe_noise)
@pytest.mark.parametrize("beams", [4, 32])
def test_the_probe_finds_the_noise_far_under_the_users(beams):
    channels = channels_with([0.2, -0.3, 1.1], beams)
    block = on_the_air(channels, TRAININGS[..., None])[..., 0].T + 0.1 * noise(3, SIZE, beams) + 2
    rows, users = WINDOW.training_rows, np.arange(USERS)
    block = np.ascontiguousarray(block, np.complex64)
    found = probe_noise(
        block, channels.taps, 0 * channels.noise_power, rows, users, DELAYS, channels.cfos
    )
    assert found == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize(("users", "antennas", "snr_db"), [(16, 64, 7), (16, 64, 28), (4, 16, 30)])
def test_it_delivers_and_measures_as_the_precise_one_does(users, antennas, snr_db):
    config = bench_top_config(users, antennas, sync={"timing": "common"})
    scene = Scene(config, senders_for(config, snr_db=snr_db), frames=2, motion="redraw")
    samples, truths = Simulation(scene).capture()
    rough, precise = (
        [user for frame in Receiver(config, symbols=exact).decode(samples) for user in frame.users]
        for exact in (False, True)
    )
    assert [user.payload for user in rough] == [u.payload for f in truths for u in f.users]
    for one, other in zip(rough, precise, strict=True):
        assert one.snr_db == pytest.approx(other.snr_db, abs=1.5)
        assert one.cfo == pytest.approx(other.cfo, abs=5e-4)
        assert one.doa_deg == pytest.approx(other.doa_deg, abs=0.4)


def test_a_tone_is_not_taken_for_the_noise():
    config = bench_top_config()
    senders, tones = senders_for(config, snr_db=20), (Tone(10.3, power_db=10, doa_deg=90),)
    samples, _ = Simulation(
        Scene(config, senders, frames=6, motion="redraw", tones=tones)
    ).capture()
    levels_db = [user.snr_db for frame in Receiver(config).decode(samples) for user in frame.users]
    assert len(levels_db) == 24
    assert np.mean(levels_db) == pytest.approx(20, abs=2)
