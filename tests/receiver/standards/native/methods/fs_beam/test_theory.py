import numpy as np
import pytest

from beamlock import ConfigError, theory
from beamlock.antennas.steering import steering_vectors
from beamlock.standards.native.methods.fs_beam.equalizer import PaperEqualizer
from beamlock_tools.simulator import paper_config
from support.paper_model import B, D, E, L, complement, draw_frames, one_block_config


def test_the_bound_is_the_inverse_of_a_numerical_fisher_matrix():
    config = one_block_config(1, 8)
    model, rng = B(config, 0), np.random.default_rng(0)
    information = []
    for _ in range(1000):
        taps = rng.normal(0, (0.5 / L) ** 0.5, (L, 2)) @ [1, 1j]
        slope = (E(1e-6) - E(-1e-6)) @ (model @ taps) / 2e-6
        jacobian = np.column_stack([slope, model, 1j * model])
        fisher = 2 * (jacobian.conj().T @ jacobian).real / 0.1
        information.append(1 / np.linalg.inv(fisher)[0, 0])
    bound = theory.cfo_cramer_rao_bound(config, 0, snr_db=10)
    assert bound == pytest.approx(1 / (8 * np.mean(information)), rel=0.04)


def test_the_analytic_mse_is_the_printed_formula():
    config = one_block_config(1, 32, angular_spread_deg=10)
    rays = steering_vectors(np.linspace(30, 50, 4001), 32, 0.5).astype(complex)
    covariance = rays.conj().T @ rays / len(rays)
    model = B(config, 0)
    sensitivity = np.linalg.norm(complement(model) @ D.conj() @ model) ** 2 / L
    printed = np.trace(covariance @ covariance @ covariance).real
    printed /= 2 * np.linalg.norm(covariance) ** 4 * sensitivity
    mse = theory.analytic_cfo_mse(config, 0, doa_deg=40, snr_db=0)
    assert mse == pytest.approx(printed, rel=1e-3)


def test_the_analytic_mse_falls_to_the_asymptote():
    ratios = []
    for antennas, size in ((16, 64), (512, 2048)):
        config = paper_config(1, antennas, waveform={"fft_size": size, "data_blocks": 1})
        mse = theory.analytic_cfo_mse(config, 0, doa_deg=60, snr_db=3)
        assert mse >= theory.cfo_cramer_rao_bound(config, 0, snr_db=3)
        ratios.append(mse / theory.asymptotic_cfo_mse(antennas=antennas, fft_size=size, snr_db=3))
    assert ratios[0] > 1.1
    assert ratios[1] == pytest.approx(1, abs=0.05)


def test_fs_beam_reaches_the_analytic_mse():
    config = one_block_config(1, 64, max_cfo=0.2)
    equalizer = PaperEqualizer(config)
    errors = [
        equalizer.equalize(blocks)[0].cfo - truth.users[0].cfo
        for blocks, truth in draw_frames(config, [60], 400, snr_db=10)
    ]
    expected = theory.analytic_cfo_mse(config, 0, doa_deg=60, snr_db=10)
    assert np.mean(np.square(errors)) == pytest.approx(expected, rel=0.25)


def test_wrong_arguments_are_named():
    with pytest.raises(ConfigError, match="id 9"):
        theory.cfo_cramer_rao_bound(one_block_config(2), 9, snr_db=0)
    unknown = one_block_config(1, array={"geometry": "unknown"})
    with pytest.raises(ConfigError, match="geometry"):
        theory.analytic_cfo_mse(unknown, 0, doa_deg=60, snr_db=0)
    with pytest.raises(ValueError, match="antennas"):
        theory.asymptotic_cfo_mse(antennas=0, fft_size=64, snr_db=0)
