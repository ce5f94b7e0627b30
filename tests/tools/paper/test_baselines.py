import numpy as np
import pytest

from beamlock import theory
from beamlock.phy.constellation import modulate, nearest_points
from beamlock_tools.paper import baselines
from beamlock_tools.paper.trials import Batch, Case, Contender, run_batch
from beamlock_tools.simulator.channels import complex_normal
from support.paper_model import APART, CLOSE, E, complement, draw_frames, one_block_config


def run(case, *names, frames=25):
    results = run_batch(Batch(case, tuple(map(Contender, names)), 0, frames, 0))
    return [results[Contender(name)] for name in names]


@pytest.mark.parametrize("instants", [16, 64])
def test_single_user_ml_finds_the_minimum_of_its_cost(instants):
    rng = np.random.default_rng(1)
    copies = baselines.shifted_copies(complex_normal(rng, (instants,)), 10)
    samples = E(0.137)[:instants, :instants] @ copies @ complex_normal(rng, (10, 8))
    samples += complex_normal(rng, samples.shape, 0.01)
    trials, projector = np.linspace(0, 0.3, 1501), complement(copies.astype(complex))
    costs = [np.linalg.norm(projector @ E(-cfo)[:instants, :instants] @ samples) for cfo in trials]
    found = baselines.SingleUserMl(copies, 64).cfo(samples)
    assert found == pytest.approx(trials[np.argmin(costs)], abs=2e-4)


def test_rmce_cancels_the_other_users():
    config = one_block_config(4, 32)
    scheme = baselines.RmceIic(config)
    _, truth = next(draw_frames(config, APART))
    sent = [(ml.copies, user) for ml, user in zip(scheme.users, truth.users, strict=True)]
    samples = baselines.hear(sent, 64, 0, np.random.default_rng(0))
    cfos = np.array([user.cfo for user in truth.users])
    alone = np.abs([ml.cfo(samples) for ml in scheme.users] - cfos).max()
    cancelled = np.abs(scheme.cfos(samples) - cfos).max()
    assert cancelled < min(alone / 10, 1e-3)


def test_time_division_errors_follow_the_length_of_the_training():
    short, full = run(Case(APART, 10), "time-div-1", "time-div-2")
    asymptote = theory.asymptotic_cfo_mse(antennas=128, fft_size=64, snr_db=10)
    assert 0.9 < np.mean(full.cfo**2) / asymptote < 2
    # A quarter of the length costs 4³, and only 6 of the 16 samples are spare.
    assert 64 < np.mean(short.cfo**2) / asymptote < 400
    assert full.symbol_share.max() == 0


def test_the_synchronized_receivers_rank_as_they_must():
    names = "perfect-zf", "perfect-mrc", "estimated-zf"
    zf, mrc, estimated = (r.symbol_share.mean() for r in run(Case(APART, -5), *names, frames=10))
    assert baselines.awgn_ser(-5 + 10 * np.log10(128), 4) < zf < estimated / 3
    assert mrc == pytest.approx(zf, rel=0.15)
    zf, mrc, estimated = (r.symbol_share.mean() for r in run(Case(CLOSE, 20), *names, frames=3))
    assert zf == estimated == 0
    assert mrc > 0.03


def test_the_awgn_curve_matches_a_simulation():
    rng = np.random.default_rng(0)
    sent = modulate(rng.integers(0, 2, 400_000, np.uint8), 4)
    received = sent + complex_normal(rng, sent.shape, 10**-1.2)
    errors = np.mean(np.abs(nearest_points(received, 4) - sent) > 0.1)
    assert baselines.awgn_ser(12, 4) == pytest.approx(errors, rel=0.03)


def test_an_unheard_user_counts_as_wrong():
    (errors,) = run(Case(APART, -40), "joint", frames=2)
    assert (errors.symbol_share == 1).all()
    assert np.mean(errors.cfo**2) > 1e-3
