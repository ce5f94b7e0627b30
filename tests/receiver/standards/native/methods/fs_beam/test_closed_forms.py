"""Each closed-form step of the paper against a search of its cost function, or its plain form."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from beamlock.antennas.steering import steering_vectors
from beamlock.standards.native.methods.fs_beam.beam_grid import BeamGrid
from beamlock.standards.native.methods.fs_beam.detection import GroupChannel, zero_force
from beamlock.standards.native.methods.fs_beam.estimator import FsBeam
from beamlock.standards.native.methods.fs_beam.group_cfo import perturbation_step, refine_cfos
from beamlock.standards.native.methods.fs_beam.training_fit import fit_training
from support.paper_model import (
    APART,
    B,
    D,
    E,
    F,
    L,
    N,
    bases_of,
    complement,
    draw_frames,
    one_block_config,
)


def four_users(**sync):
    config = one_block_config(4, 32, max_cfo=0.2, **sync)
    blocks, _ = next(draw_frames(config, APART, snr_db=5))
    beams = np.fft.fft(blocks[0], 64)
    fs_beam = FsBeam(config, bases_of(config))
    angles = fs_beam.grid.angles_deg
    return config, beams, fs_beam, np.abs(angles[:, None] - angles) <= 5


def search(config, user, beams, windows, trial_cfos, compensation):
    """The CFO and window of the smallest cost."""
    projector = complement(B(config, user))
    left = [np.sum(np.abs(projector @ compensation(cfo) @ beams) ** 2, 0) for cfo in trial_cfos]
    costs = (left @ windows.T) / (windows @ np.sum(np.abs(beams) ** 2, 0))
    best, centre = np.unravel_index(np.argmin(costs), costs.shape)
    return trial_cfos[best], centre, costs.min()


def test_one_step_is_the_minimum_of_the_taylor_cost():
    config, beams, fs_beam, windows = four_users(iterations=1)
    found = fs_beam.search(beams)
    trials = np.linspace(-0.25, 0.25, 501)
    for user in range(4):
        cfo, centre, cost = search(
            config, user, beams, windows, trials, lambda step: np.eye(N) + step * D.conj()
        )
        assert found.cfos[user] == pytest.approx(cfo, abs=6e-4)
        assert (windows[found.centres[user]] == windows[centre]).all()
        assert 1 - found.shares[user] == pytest.approx(cost, rel=1e-3)


def test_iterations_reach_the_minimum_of_the_exact_cost():
    config, beams, fs_beam, windows = four_users(iterations=10)
    found = fs_beam.search(beams)
    trials = np.linspace(-0.25, 0.25, 501)
    for user in range(4):
        cfo, centre, _ = search(config, user, beams, windows, trials, lambda cfo: E(-cfo))
        assert found.cfos[user] == pytest.approx(cfo, abs=6e-4)
        assert (windows[found.centres[user]] == windows[centre]).all()


def test_qualified_beams_follow_the_threshold():
    config, beams, fs_beam, _ = four_users(beam_threshold=25)
    for user in fs_beam.estimate(beams):
        aligned = E(-user.cfo) @ beams
        left = complement(B(config, user.index)) @ aligned
        ratios = np.sum(np.abs(aligned - left) ** 2, 0) / np.sum(np.abs(left) ** 2, 0)
        expected = ratios >= 25 * L / (N - L)
        assert 0 < expected.sum() < 20
        assert (user.qualified == expected).all()
        assert user.beam_snr == pytest.approx(ratios[expected].sum(), rel=1e-3)


@pytest.mark.parametrize("spacing", [0.25, 0.5])
@pytest.mark.parametrize("doa_deg", [20, 75, 90, 140])
def test_a_plane_wave_peaks_in_the_beam_of_its_angle(spacing, doa_deg):
    grid = BeamGrid(2048, spacing, 5)
    peak = np.argmax(np.abs(np.fft.fft(steering_vectors(doa_deg, 32, spacing), 2048)))
    assert grid.angles_deg[peak] == pytest.approx(doa_deg, abs=0.2)
    assert grid.visible.mean() == pytest.approx(2 * spacing, abs=1e-3)


@pytest.fixture(scope="module")
def pair():
    config = one_block_config(2, 8)
    blocks, truth = next(draw_frames(config, (60, 62), snr_db=15))
    return config, blocks[0], np.array([user.cfo for user in truth.users])


def group_cost(config, training, cfos):
    model = np.hstack([E(cfo) @ B(config, user) for user, cfo in enumerate(cfos)])
    return np.trace(complement(model) @ training @ training.conj().T).real


def test_the_perturbation_step_is_the_printed_linear_system(pair):
    config, training, cfos = pair
    coarse = cfos + np.array([0.05, -0.03])
    models = [E(cfo) @ B(config, user) for user, cfo in enumerate(coarse)]
    outers = [model @ model.conj().T for model in models]
    values, vectors = np.linalg.eigh(sum(outers))
    noise, signal = vectors[:, : -2 * L], vectors[:, -2 * L :]
    inverse = signal / values[-2 * L :] @ signal.conj().T
    covariance = training @ training.conj().T
    firsts = [-inverse @ outer @ D.conj() @ noise for outer in outers]
    seconds = [-inverse @ (o @ D.conj() @ D.conj() + 2 * D @ o @ D.conj()) @ noise for o in outers]

    def trace(left, right):
        return np.trace(left.conj().T @ covariance @ right).real

    system = np.array([[trace(one, other) for other in firsts] for one in firsts])
    system += np.diag([trace(noise, second) for second in seconds])
    expected = np.linalg.solve(system, [-trace(noise, first) for first in firsts])
    step = perturbation_step(fit_training(bases_of(config), coarse, training))
    np.testing.assert_allclose(step, expected, rtol=2e-3)


def test_the_joint_estimate_is_the_minimum_of_the_group_cost(pair):
    config, training, cfos = pair
    grid = itertools.product(np.linspace(-0.25, 0.25, 11), repeat=2)
    start = min(grid, key=lambda trial: group_cost(config, training, trial))
    best = minimize(
        lambda trial: group_cost(config, training, trial),
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-5},
    ).x
    bases = bases_of(config)
    one_step = refine_cfos(bases, cfos + np.array([0.02, -0.02]), training, 1)
    np.testing.assert_allclose(one_step, best, atol=1e-3)
    from_afar = refine_cfos(bases, cfos + np.array([0.2, -0.15]), training, 5)
    np.testing.assert_allclose(from_afar, best, atol=3e-4)


@pytest.mark.parametrize("users", [1, 3])
def test_zero_forcing_equals_the_pseudo_inverse(users):
    rng = np.random.default_rng(0)
    bins, cfos = np.r_[-20:0, 1:21] % N, np.array([0.4, -0.3, 0.1])[:users]

    def normal(*shape):
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    responses, beams = normal(users, bins.size, 6), normal(N, 6, 2)
    matrix = np.block(
        [
            [E(cfo) @ F.conj().T[:, bins] * responses[k, :, q] for k, cfo in enumerate(cfos)]
            for q in range(6)
        ]
    )
    expected = np.linalg.pinv(matrix) @ beams.swapaxes(0, 1).reshape(-1, 2)
    inverse_grams = np.linalg.inv(np.einsum("kcq,jcq->ckj", responses.conj(), responses))
    symbols = zero_force(GroupChannel(responses, cfos, bins, N), beams, inverse_grams)
    assert np.linalg.norm(symbols.reshape(-1, 2) - expected) < 5e-3 * np.linalg.norm(expected)
