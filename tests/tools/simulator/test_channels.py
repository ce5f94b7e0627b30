import json

import numpy as np
import pytest

from beamlock.standards.native.layout import Layout
from beamlock_drivers.source import InputError
from beamlock_tools.simulator import (
    OneRing,
    Scene,
    Sender,
    Simulation,
    bench_top_config,
    load_channel,
    senders_for,
)
from beamlock_tools.simulator.channels import Place

CONFIG = bench_top_config(1, 7)
CARRIERS = Layout(CONFIG.waveform).carriers


def wave(cosine, spacing=0.5):
    return np.exp(-2j * np.pi * spacing * np.multiply.outer(cosine, np.arange(7)))


def responses(channel, senders=(Sender(0, 70, snr_db=0),), frames=1, config=CONFIG):  # noqa: B008
    simulation = Simulation(Scene(config, senders, channel, frames, "redraw"))
    users = [user for truth in simulation.capture()[1] for user in truth.users]
    return np.array([user.response(config) for user in users]) / np.sqrt(simulation.noise_power)


@pytest.mark.parametrize("spacing", [0.3, 0.5, 1.0])
def test_one_ring_has_the_covariance_of_uniform_angles(spacing):
    config = bench_top_config(1, 7, array={"spacing_wavelengths": spacing})
    rng = np.random.default_rng(0)
    taps = np.array([OneRing(10).draw(rng, config, Place(0, 50, 9)).gains[0] for _ in range(500)])
    waves = wave(np.cos(np.radians(np.linspace(40, 60, 1001))), spacing)
    covariance = np.einsum("dlm,dln->mn", taps, taps.conj()) / 500
    np.testing.assert_allclose(covariance, waves.T @ waves.conj() / 1001, atol=0.05)
    between_taps = np.einsum("dlm,dkm->lk", taps, taps.conj()) / 500 / 7
    np.testing.assert_allclose(between_taps, np.eye(10) / 10, atol=0.02)


def test_traced_rays_add_up_and_late_ones_are_left_out(tmp_path):
    paths = [[30, 1.0e-6, -80, 60, 90], [-90, 1.35e-6, -86, -135, 30], [0, 9e-6, -80, 0, 90]]
    nowhere = np.full((4, 5), np.nan)
    np.savez(tmp_path / "rays", other=[1], here=[nowhere, [*paths, nowhere[0]]])
    (response,) = responses(load_channel(tmp_path / "rays.npz", "here"))
    late = 10**-0.3 * -1j * np.exp(-2j * np.pi * CARRIERS * 3.5 / 256)
    expected = np.exp(1j * np.pi / 6) * wave(0.5) + np.outer(late, wave(-np.sqrt(0.5) / 2))
    np.testing.assert_allclose(response, expected / np.sqrt(1 + 10**-0.6), atol=0.02)


def test_a_measured_response_is_laid_over_the_band(tmp_path):
    gains = np.random.default_rng(0).standard_normal((3, 8)) + 0j

    def response_at(frequencies):
        return np.exp(-2j * np.pi * np.outer(frequencies, [-0.6, 0.3, 1.5])) @ gains

    np.savez(tmp_path / "measured", response=response_at(np.arange(-50, 50) / 100).T[None, None])
    (response,) = responses(load_channel(tmp_path / "measured.npz"))
    expected = (
        response_at(CARRIERS / 256)[:, :7] * np.exp(-2j * np.pi * CARRIERS * 4 / 256)[:, None]
    )
    likeness = np.vdot(expected, response) / np.linalg.norm(expected) / np.linalg.norm(response)
    assert likeness == pytest.approx(1, abs=1e-3)
    with pytest.raises(InputError, match="1 users and 8 antennas"):
        responses(load_channel(tmp_path / "measured.npz"), (Sender(0), Sender(1)))


def test_a_cdl_table_gives_its_powers_delays_and_angles(tmp_path):
    table = {"los": 1, "cASD": 0, "cZSD": 0, "delays": [0, 32], "powers": [0, -10]}
    (tmp_path / "t.json").write_text(json.dumps(table | {"aod": [10, 60], "zod": [90, 90]}))
    channel, rng = load_channel(tmp_path / "t.json"), np.random.default_rng(0)
    draws = [channel.draw(rng, CONFIG, Place(0, 70, 16)) for _ in range(500)]
    assert draws[0].delay_samples.tolist() == [0, 16]
    gains = np.array([draw.gains[0] for draw in draws])
    np.testing.assert_allclose(
        gains[0] / gains[0, :, :1], wave(np.cos(np.radians([70, 120]))), atol=1e-4
    )
    assert np.mean(np.abs(gains[:, 1] / gains[:, 0]) ** 2) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("file", ["leuven_measured.npz", "new_york_rays.npz", "cdl/CDL-D.json"])
def test_public_channels_keep_the_snr(shared, file):
    config = bench_top_config(4, 16)
    drawn = responses(
        load_channel(shared / "data" / file), senders_for(config, snr_db=0), 10, config
    )
    np.testing.assert_allclose(np.mean(np.abs(drawn) ** 2, axis=(1, 2)), 1, rtol=0.2)


@pytest.mark.parametrize(
    ("name", "content", "told"),
    [
        ("absent.npz", None, "cannot read"),
        ("text.npz", b"hello", "neither"),
        ("empty.json", b"{}", "delays"),
        ("shape.npz", np.zeros((3, 3)), r"\[3, 3\]"),
        ("zeros.npz", np.zeros((1, 1, 2, 8), complex), "all zeros"),
        ("objects.npz", np.array([{}]), "Object arrays"),
    ],
)
def test_bad_channel_files_are_named(tmp_path, name, content, told):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    elif content is not None:
        np.savez(tmp_path / name, content)
    with pytest.raises(InputError, match=told) as refusal:
        load_channel(tmp_path / name)
    assert name in str(refusal.value)
