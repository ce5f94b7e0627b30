"""The tuned kernels against dense NumPy, written from the formulas."""

import numpy as np
import pytest
from scipy import stats

from beamlock.antennas.basis import Bases
from beamlock.dtypes import read_only
from beamlock.phy.delay_basis import delay_model
from beamlock.phy.joint.carrier_gains import _air_rotations, _measure, carrier_gains
from beamlock.phy.joint.eigenmodes import _find, find_eigenmodes
from beamlock.phy.joint.frame_beams import (
    BeamspaceFrame,
    FrameBeams,
    _by_fft,
    _form,
    _mixed,
)
from beamlock.phy.joint.lmmse import Preconditioner, combine, solve
from beamlock.phy.joint.operands import OperandBuilder
from beamlock.phy.joint.sync import ChannelBasis, Channels, JointSync
from beamlock.phy.training.null_distribution import NullDistribution
from beamlock.phy.training.presence import TrainingTest
from beamlock.phy.training.whitened_beams import WhitenedBeams
from beamlock.recovery.aligned.whiten import whitened
from beamlock.simd.fft import slot_of
from beamlock.simd.memory import complex_lanes
from beamlock.standards.native.acquisition.search import SectionSearch, _correlate
from beamlock.standards.native.layout import Layout, layout_of
from beamlock_tools.simulator import bench_top_config, paper_config
from support.signals import add_frame, from_lanes, noise, to_lanes
from support.twins import twin_of

CONFIG = paper_config(3, 5, waveform={"data_blocks": 15})
LAYOUT = layout_of(CONFIG)
CFOS = np.array([0.4, -0.3, 1.2])
ORDER = slot_of(64)
BASIS = delay_model(LAYOUT, 10)[0]


def channels_of(taps):
    window, delays, ones = ChannelBasis(LAYOUT, BASIS), np.array([0, 3, 1]), np.ones(taps.shape[2])
    return Channels([0, 1, 2], CFOS, window, delays, taps, np.zeros(3), [0.0] * 3, ones, 1.0)


def rotation(cfo, size=64):
    return np.exp(2j * np.pi * cfo * (np.arange(size) - (size - 1) / 2) / size)


def dense_operator(responses):
    """From [user, bin] to [beam, instant], for `responses[user, bin, beam]`."""
    synthesis = np.fft.ifft(np.eye(64), norm="ortho")
    return np.block(
        [
            [rotation(CFOS[k])[:, None] * synthesis * responses[k, :, b] for k in range(3)]
            for b in range(responses.shape[2])
        ]
    )


@pytest.fixture(scope="module")
def link():
    """Three users on five beams, as kernel operands and as one dense matrix."""
    builder = OperandBuilder(LAYOUT)
    channels = channels_of(noise(0, 3, BASIS.shape[1], 5) * np.float32(6))
    pairs_used = np.array([[1, 1, 1, 0, 0], [0, 1, 1, 1, 0], [0, 0, 1, 1, 1]], bool)
    operator = builder.operator(channels, np.arange(5), np.ones(5, np.float32), pairs_used)
    responses = np.zeros((3, 64, 5), complex)
    responses[:, LAYOUT.bins] = channels.responses() * pairs_used[:, None]
    return builder, operator, responses, dense_operator(responses)


def solved(builder, operator, received, iterates=True):
    gain = carrier_gains(operator, CFOS, np.ones(3, np.float32))
    preconditioner, solution = (
        Preconditioner(gain.diagonal, gain.unshared_diagonal, gain.inverses, gain.rotations),
        complex_lanes(3, 64),
    )
    solve(
        operator,
        to_lanes(received),
        preconditioner,
        1e-6,
        iterates,
        solution,
        complex_lanes(3, 3, 64),
        builder.work,
    )
    return from_lanes(solution)[:, ORDER].reshape(-1, 16)


def dense_lmmse(matrix, received):
    gram = matrix.conj().T @ matrix + np.eye(192)
    return np.linalg.solve(gram, matrix.conj().T @ received.reshape(-1, 16))


@twin_of(solve)
def test_conjugate_gradients_reach_the_dense_lmmse_solution(link):
    builder, operator, _, matrix = link
    received = noise(2, 5, 64, 16)
    expected = dense_lmmse(matrix, received)
    np.testing.assert_allclose(solved(builder, operator, received), expected, atol=2e-3)


@twin_of(combine)
def test_combining_is_the_matched_filter_over_the_diagonal(link):
    builder, operator, _, matrix = link
    received, solution = noise(2, 5, 64, 16), complex_lanes(3, 64)
    diagonal = carrier_gains(operator, CFOS, np.ones(3, np.float32)).diagonal
    combine(operator, to_lanes(received), diagonal, solution, builder.work)
    gains = 1 + np.sum(np.abs(matrix) ** 2, axis=0)[:, None]
    expected = matrix.conj().T @ received.reshape(-1, 16) / gains
    np.testing.assert_allclose(from_lanes(solution)[:, ORDER].reshape(-1, 16), expected, atol=1e-4)


@twin_of(_find)
def test_eigenmodes_find_each_rank_and_give_the_solution_of_all_beams(link):
    builder, ranks = link[0], (1, 3, 2)
    dimensions, beams, gains = BASIS.shape[1], np.arange(20), np.ones(20, np.float32)
    taps = np.array([noise(r, dimensions, r) @ noise(9 + r, r, 20) for r in ranks])
    least_energies = np.full(3, 0.01, np.float32)
    assert find_eigenmodes(taps, beams, gains, least_energies, 5) is None
    modes = find_eigenmodes(taps, beams, gains, least_energies, 6)
    assert tuple(np.bincount(modes.users)) == ranks

    received = noise(2, 20, 64, 16)
    mixed = np.einsum("sb,bil->sil", modes.weights, received)
    responses = np.zeros((3, 64, 20), complex)
    responses[:, LAYOUT.bins] = channels_of(taps).responses()
    expected = dense_lmmse(dense_operator(responses), received)
    got = solved(builder, builder.mode_operator(channels_of(taps), modes), mixed)
    np.testing.assert_allclose(got, expected, atol=2e-3)


@twin_of(_measure, _air_rotations)
def test_carrier_errors_are_exact_for_equal_cfos_and_close_otherwise(link):
    _, operator, responses, matrix = link
    priors = np.array([1, 0.5, 0.1], np.float32)
    errors = carrier_gains(operator, np.zeros(3), priors).errors
    grams = np.einsum("jsb,ksb->sjk", responses.conj(), responses) + np.diag(1 / priors)
    np.testing.assert_allclose(errors, np.einsum("skk->ks", np.linalg.inv(grams)).real, rtol=1e-3)

    errors = carrier_gains(operator, CFOS, priors).errors
    exact = np.linalg.inv(matrix.conj().T @ matrix + np.diag(np.repeat(1 / priors, 64)))
    assert np.median(np.abs(np.log(errors.ravel() / exact.diagonal().real))) < 0.1


@twin_of(_by_fft, _mixed, _form)
@pytest.mark.parametrize("count", [19, 28])
def test_frame_beams_match_a_matrix_product(count):
    check_frame_beams(5, count)
    check_frame_beams(32, count)


def check_frame_beams(antennas, count):
    config = paper_config(1, antennas, waveform={"data_blocks": count - 1})
    samples, dc = noise(3, count * 73, antennas), noise(4, antennas)
    basis, beams, gains = Bases(antennas).fourier, np.array([1, 4]), np.float32([2, 3])
    former, frame = (
        FrameBeams(layout_of(config), antennas),
        BeamspaceFrame(read_only(samples), basis, 0.5, dc),
    )
    lanes = former(former.beams(frame, beams, gains), 0, 2)
    blocks = np.fft.fft(samples, norm="ortho").reshape(count, 73, antennas)[:, 9:]
    expected = ((0.5 * blocks - dc)[..., beams] * gains).transpose(2, 1, 0)
    got = np.concatenate(from_lanes(lanes), axis=2)[:, :64, :count]
    np.testing.assert_allclose(got, expected, atol=1e-4)

    weights = noise(5, 7, 2)
    lanes = former(former.mixtures(frame, beams, weights * gains), 1, 1)
    mixed = np.einsum("sb,bil->sil", weights, expected[..., 16:])
    np.testing.assert_allclose(from_lanes(lanes)[0, :, :64, : count - 16], mixed, atol=1e-4)


def test_the_joint_cfos_minimize_the_least_squares_cost():
    config = paper_config(2, 16, sync={"max_cfo": 2})
    samples = noise(5, 73, 16) * np.float32(0.05)
    for user, cfo in enumerate([1.3, -0.2]):
        add_frame(samples, config, user, 0, noise(6 + user, 10, 16) * 0.2, cfo=cfo)
    block = samples[9:].copy()
    channels, _ = JointSync(layout_of(config), 16, 2)(block)

    def cost(cfos):
        trainings = [LAYOUT.to_time(LAYOUT.training(user)) for user in (0, 1)]
        columns = [rotation(cfos[k]) * np.roll(trainings[k], t) for k in (0, 1) for t in range(10)]
        return np.linalg.lstsq(np.transpose(columns), block)[1].sum()

    steps = np.linspace(-0.004, 0.004, 17)
    best = min(((1.3 + a, -0.2 + b) for a in steps for b in steps), key=cost)
    assert channels.users == [0, 1]
    np.testing.assert_allclose(channels.cfos, best, atol=1e-3)
    assert channels.noise_floor == pytest.approx(0.05**2, rel=0.2)


def test_the_delay_basis_holds_any_path_in_the_window():
    layout = Layout(bench_top_config().waveform)
    basis, _ = delay_model(layout, 17)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(basis.shape[1]), atol=1e-5)
    paths = np.exp(-2j * np.pi * np.outer(layout.carriers, [0, 0.5, 7.3, 16]) / 256)
    left = paths - basis @ (basis.conj().T @ paths)
    assert np.mean(np.abs(left) ** 2, axis=0).max() < 3e-4


def test_whitened_beams_are_white():
    coloured = noise(8, 512, 16) @ (noise(9, 16, 16) * np.logspace(0, 1, 16, dtype=np.float32))
    beams = from_lanes(WhitenedBeams(LAYOUT, 16, 512, 0.5)(coloured))
    np.testing.assert_allclose(beams.conj().T @ beams / 512, np.eye(16), atol=0.05)


def test_a_whitened_basis_turns_a_stranger_down():
    stranger = noise(10, 256, 1) * noise(11, 16) * np.float32(10)
    bases, ones = Bases(16), np.ones(16, np.float32)
    assert whitened(bases.fourier, noise(12, 256, 16), ones) is None
    samples = noise(12, 256, 16) + stranger
    basis = whitened(bases.fourier, bases.to_beams(bases.fourier, samples), ones)
    assert np.linalg.cond(samples @ basis.forward) < 2
    np.testing.assert_allclose(basis.forward @ basis.back, np.eye(16), atol=1e-4)


@twin_of(_correlate)
def test_the_search_matches_a_direct_correlation():
    config = paper_config(1, 4, sync={"max_cfo": 0.1})
    samples = noise(13, 512, 4)
    add_frame(samples, config, 0, 200, noise(14, 3, 4))
    law = NullDistribution(LAYOUT, 10)
    evidence = SectionSearch(config, LAYOUT, law)(samples, np.arange(1))[0]
    spectra = from_lanes(WhitenedBeams(LAYOUT, 4, 512, 0.1)(samples))[slot_of(512)]
    beams = np.fft.ifft(spectra, axis=0, norm="ortho")
    training = LAYOUT.to_time(LAYOUT.training(0))
    for position in (40, 205, 400):
        lags = [training.conj() @ beams[position + lag :][:64] for lag in range(10)]
        energy = np.mean(np.abs(beams[position:][:74]) ** 2, axis=0) + 5e-3
        shares = np.sum(np.abs(lags) ** 2, axis=0) / (64**2 * energy)
        expected = np.sum(np.maximum(shares - law.mean, 0) ** 2) / law.variance
        assert evidence[position] == pytest.approx(expected, rel=0.01, abs=0.01)


def test_the_thresholds_follow_the_beta_and_f_laws():
    law = NullDistribution(LAYOUT, 10)
    assert law.least_share(1e-9) == pytest.approx(stats.beta.isf(1e-9, 10, 54), abs=1e-3)
    ratio = (1 + law.least_deviations(1e-9) * np.sqrt(1 / 10 + 1 / 54) / 2) ** 2
    assert ratio == pytest.approx(stats.f.isf(1e-9, 20, 108), rel=0.01)
    share = law.mean + np.sqrt(law.least_evidence(1, np.log(1e-9)) * law.variance)
    assert 1e-12 < stats.beta.sf(share, 10, 54) < 1e-9


@pytest.mark.parametrize("make_config", [paper_config, bench_top_config])
def test_noise_and_data_cross_the_threshold_no_more_often_than_promised(make_config):
    config = make_config(1, 16)
    layout, size = layout_of(config), config.waveform.fft_size
    test = TrainingTest(layout, 16, 0.5, config.taps)
    scores = []
    for seed in range(1000):
        data = layout.to_time(noise(seed, layout.carriers.size))[:, None] * noise(seed, 16)
        block = noise(5000 + seed, size, 16) + data * np.float32(seed % 3 * 10)
        scores.append(test(block, np.zeros(1)).shares[0])
    threshold = test.law.least_share(0.02 / 16)
    assert np.mean(np.array(scores) > threshold) <= 0.03
    assert max(scores) > 0.85 * threshold


def test_beams_of_loud_but_finite_samples_match_those_of_quiet_ones():
    samples = np.random.default_rng(5).normal(size=(512, 32)).astype(np.float32).view(np.complex64)
    quiet = WhitenedBeams(LAYOUT, 16, 512, 0.5)(samples)
    # Each sample is under the limit for damage, while the beams' summed power is over it.
    loud = WhitenedBeams(LAYOUT, 16, 512, 0.5)(samples * np.float32(2**37))
    np.testing.assert_allclose(loud, quiet, atol=1e-3)
