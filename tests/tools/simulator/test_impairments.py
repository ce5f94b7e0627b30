"""Each fault, measured from the samples and compared with its formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from beamlock import Transmitter
from beamlock.standards.native.layout import Layout
from beamlock_tools.simulator import (
    Frontend,
    OneRing,
    Scene,
    Sender,
    Simulation,
    Tone,
    bench_top_config,
)

CONFIG = bench_top_config(1, 4)
LAYOUT = Layout(CONFIG.waveform)
RAY = OneRing(spread_deg=0, taps=1, rays=1)


def one_ray(config=CONFIG, frontend=None, **sender):
    senders = (Sender(0, **{"snr_db": 100, "cfo": 0} | sender),)
    return Scene(config, senders, RAY, frames=1, frontend=frontend or Frontend())


def spectra(samples, start, blocks):
    """[block, active carrier, ...], with the FFT window half a prefix early."""
    instants = start + 8 + 272 * np.arange(blocks)[:, None] + np.arange(256)
    return np.fft.fft(samples[instants], axis=1)[:, LAYOUT.bins]


def received_and_sent(scene):
    samples, (truth,) = Simulation(scene).capture()
    user, blocks = truth.users[0], 1 + scene.config.waveform.data_blocks
    sent = Transmitter(scene.config, 0).frame(user.payload, user.sequence)
    return spectra(samples, truth.start, blocks), spectra(sent, 0, blocks), user


def measured_response(scene):
    received, sent, user = received_and_sent(scene)
    return received / sent[..., None], user


def delays_of(response):
    """From the phase slope over the carriers, which are on the second axis from the end."""
    phases = np.unwrap(np.angle(response), axis=-2)
    slopes = np.einsum("s,...sm->...m", LAYOUT.carriers, phases) / np.sum(LAYOUT.carriers**2)
    return -slopes * 256 / (2 * np.pi)


@pytest.mark.parametrize("delay", [0.5, 1.27, 3])
def test_a_delay_is_a_phase_slope(delay):
    response, user = measured_response(one_ray(delay_samples=delay))
    np.testing.assert_allclose(delays_of(response), delay, atol=0.01)
    flat = user.response(CONFIG) * np.exp(2j * np.pi * LAYOUT.carriers * delay / 256)[:, None]
    np.testing.assert_allclose(flat / flat[0], 1, atol=3e-3)
    np.testing.assert_allclose(response.mean(axis=0), user.response(CONFIG), rtol=0.02)


@pytest.mark.parametrize("ppm", [-20, 100])
def test_a_fast_clock_makes_later_blocks_early(ppm):
    config = bench_top_config(1, 1, waveform={"data_blocks": 100})
    delays = delays_of(measured_response(one_ray(config, clock_ppm=ppm))[0])[:, 0]
    centres = 272 * np.arange(101) + 136
    assert np.polyfit(centres, delays, 1)[0] == pytest.approx(-ppm * 1e-6, rel=0.01)


def test_phase_noise_is_a_random_walk_of_the_stated_step():
    config = bench_top_config(1, 1, waveform={"data_blocks": 600})
    samples, (truth,) = Simulation(one_ray(config, phase_noise_deg=2)).capture()
    clean = Simulation(one_ray(config)).capture()[0]
    turns = (samples / clean)[truth.start : truth.start + 601 * 272 : 272, 0]
    steps_deg = np.degrees(np.angle(turns[1:] / turns[:-1]))
    assert np.std(steps_deg) == pytest.approx(2, rel=0.1)
    assert abs(np.corrcoef(steps_deg[1:], steps_deg[:-1])[0, 1]) < 0.15


@pytest.mark.parametrize("where", ["sender", "array"])
def test_iq_imbalance_has_the_textbook_image(where):
    fault = {"iq_gain_db": 1, "iq_phase_deg": 5}
    scene = one_ray(**fault) if where == "sender" else one_ray(frontend=Frontend(**fault))
    samples, (truth,) = Simulation(scene).capture()
    sent = Transmitter(CONFIG, 0).frame(truth.users[0].payload)
    received = samples[truth.start : truth.start + sent.size, 0]
    wanted, image = np.linalg.lstsq(np.c_[sent, sent.conj()], received)[0]
    g, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    rejection = (1 + 2 * g * cosine + g * g) / (1 - 2 * g * cosine + g * g)
    assert abs(wanted / image) ** 2 == pytest.approx(rejection, rel=1e-3)


def test_doppler_follows_clarkes_autocorrelation():
    config = bench_top_config(1, 1, waveform={"data_blocks": 3})
    channel = OneRing(taps=1, rays=2, doppler_hz=3000)
    scene = replace(one_ray(config), channel=channel, frames=400, motion="redraw")
    samples, truths = Simulation(scene).capture()
    transmitter = Transmitter(config, 0)
    sent = np.concatenate([transmitter.frame(t.users[0].payload, t.index) for t in truths])
    gains = (samples[200:-200, 0] / sent).reshape(400, -1)
    for lag in (300, 700, 1000):
        correlation = np.vdot(gains[:, 0], gains[:, lag]) / np.vdot(gains[:, 0], gains[:, 0])
        assert correlation == pytest.approx(j0(2 * np.pi * 3000 * lag / 10e6), abs=0.1)


def test_antennas_get_their_own_gain_phase_and_delay():
    config = bench_top_config(1, 32)
    scene = one_ray(config, Frontend(6, phase_spread_deg=180, max_delay_samples=3))
    radios = Simulation(scene).radios
    ratio = measured_response(scene)[0] / measured_response(one_ray(config))[0]
    np.testing.assert_allclose(delays_of(ratio.mean(axis=0)), radios.delay_samples, atol=0.01)
    slopes = np.exp(-2j * np.pi * np.outer(LAYOUT.carriers, radios.delay_samples) / 256)
    np.testing.assert_allclose((ratio / slopes).mean(axis=(0, 1)), radios.gains, rtol=0.01)
    assert 9 < np.ptp(20 * np.log10(np.abs(radios.gains))) <= 12
    assert 2 < np.ptp(radios.delay_samples) <= 3
    assert np.ptp(np.angle(radios.gains)) > 5


def background(**changes):
    simulation = Simulation(Scene(bench_top_config(1, 16), (), frames=5, **changes))
    return simulation.capture()[0] / np.sqrt(simulation.noise_power)


def test_dc_unequal_noise_and_a_dead_antenna():
    samples = background(frontend=Frontend(noise_spread_db=4, dead_antennas=(2,), dc_db=6))
    assert not samples[:, 2].any()
    alive = np.delete(samples, 2, axis=1)
    np.testing.assert_allclose(np.abs(alive.mean(axis=0)) ** 2, 10**0.6, rtol=0.05)
    noise_db = 10 * np.log10(alive.var(axis=0))
    assert np.abs(noise_db).max() < 4.1
    assert np.ptp(noise_db) > 5


def test_noise_steps():
    samples = background(noise_step_db=10, noise_step_samples=3000)
    powers = np.mean(np.abs(samples[:18000].reshape(6, -1)) ** 2, axis=1)
    np.testing.assert_allclose(powers, [1, 10] * 3, rtol=0.03)


def test_a_tone_has_its_frequency_power_and_angle():
    samples = background(tones=(Tone(-37.3, 10, 60),))
    wave = np.exp(2j * np.pi * -37.3 * np.arange(len(samples)) / 256)
    expected = np.sqrt(10) * np.exp(-1j * np.pi * np.arange(16) * np.cos(np.radians(60)))
    np.testing.assert_allclose(wave.conj() @ samples / len(samples), expected, atol=0.03)


def test_converters_round_and_clip():
    def axes(**frontend):
        scene = Scene(CONFIG, (), frames=5, frontend=Frontend(**frontend))
        return Simulation(scene).capture()[0].view(np.float32)

    assert np.var(axes(bits=8) - axes()) == pytest.approx(1 / 128**2 / 12, rel=0.02)
    loud = axes(bits=12, level_dbfs=20 * np.log10(0.5))
    assert (loud.min(), loud.max()) == (-1, 2047 / 2048)
    beyond_two_sigma = 0.0455
    assert np.mean(np.abs(loud) > 0.9994) == pytest.approx(beyond_two_sigma, rel=0.05)
