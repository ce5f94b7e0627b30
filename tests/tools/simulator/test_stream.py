import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from beamlock import Transmitter
from beamlock_drivers.source import InputError
from beamlock_tools.simulator import (
    Frontend,
    OneRing,
    Scene,
    Sender,
    Simulation,
    paper_config,
    senders_for,
)

CONFIG = paper_config(3, 6, waveform={"data_blocks": 2})
FRAME = CONFIG.waveform.frame_samples


def scene_of(frames=5, **changes):
    senders = senders_for(CONFIG, [(30, 60), 90, 140], cfo=(-3, 3), delay_samples=2, activity=0.7)
    return Scene(CONFIG, senders, frames=frames, **changes)


@pytest.mark.parametrize("motion", ["fixed", "redraw", "drift"])
@pytest.mark.parametrize("gap", [0, (1, 20), 20_000])
def test_the_stream_is_the_truth_convolved_plus_white_noise(motion, gap):
    scene = scene_of(motion=motion, gap_samples=gap)
    loud = replace(scene, senders=tuple(replace(s, snr_db=60) for s in scene.senders))
    simulation = Simulation(loud)
    samples, truths = simulation.capture()
    rest = samples.astype(complex)
    for truth in truths:
        for user in truth.users:
            frame = Transmitter(CONFIG, user.user).frame(user.payload, user.sequence)
            wave = np.stack([np.convolve(frame, taps) for taps in user.taps.T], axis=1)
            t = truth.start + user.first_tap + np.arange(len(wave))
            rest[t] -= wave * np.exp(2j * np.pi * user.cfo * t / 64)[:, None]
    assert sum(len(truth.users) for truth in truths) > 5
    covariance = rest.T @ rest.conj() / len(rest) / simulation.noise_power
    np.testing.assert_allclose(covariance, np.eye(6), atol=0.1)


def test_pieces_tile_the_stream_and_frames_come_whole():
    pieces = list(Simulation(scene_of(gap_samples=(0, 30_000), lead_samples=7, tail_samples=3)))
    ends = np.cumsum([len(piece.samples) for piece in pieces])
    assert [piece.first_sample for piece in pieces] == [0, *ends[:-1]]
    frames = [piece for piece in pieces if piece.frame]
    assert [piece.frame.index for piece in frames] == [0, 1, 2, 3, 4]
    assert frames[0].frame.start == 7
    assert ends[-1] == frames[-1].frame.start + FRAME + 3
    assert all((p.first_sample, len(p.samples)) == (p.frame.start, FRAME) for p in frames)


def test_a_seed_fixes_the_stream():
    first, again, other = (Simulation(scene_of(seed=seed)).capture()[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("users", [1, 8])
def test_snr_is_each_users_own(users):
    config = paper_config(users, 16, waveform={"data_blocks": 1})
    scene = Scene(config, senders_for(config, snr_db=3), frames=150, motion="redraw")
    simulation = Simulation(replace(scene, lead_samples=0, tail_samples=0))
    power = np.mean(np.abs(simulation.capture()[0]) ** 2)
    assert power / simulation.noise_power == pytest.approx(1 + users * 10**0.3, rel=0.06)
    assert power == pytest.approx(2 * 0.01, rel=0.06)


def test_without_cfo_changes_nothing_else():
    scene = scene_of(motion="redraw", gap_samples=(0, 99), lead_samples=50)
    samples, truths = Simulation(scene).capture()
    twin_samples, twins = Simulation(scene.without_cfo()).capture()
    assert np.array_equal(samples[:50], twin_samples[:50])
    assert np.array_equal(samples[-50:], twin_samples[-50:])
    for truth, twin in zip(truths, twins, strict=True):
        for user, tuned in zip(truth.users, twin.users, strict=True):
            assert user.cfo != tuned.cfo == 0
            assert user.payload == tuned.payload
            assert np.array_equal(user.taps, tuned.taps)


def test_motions():
    def angles(motion):
        scene = Scene(CONFIG, (Sender(0, (30, 60)),), frames=130, motion=motion, drift_frames=90)
        return np.array([truth.users[0].doa_deg for truth in Simulation(scene).capture()[1]])

    assert np.ptp(angles("fixed")) == 0
    redrawn, drifting = angles("redraw"), angles("drift")
    assert np.std(np.diff(redrawn)) == pytest.approx(30 / np.sqrt(6), rel=0.2)
    assert np.abs(np.diff(drifting)).max() < 1.5
    assert (drifting.min(), drifting.max()) == pytest.approx((30, 60), abs=0.1)


def test_users_come_and_go_and_number_only_what_they_send():
    _, truths = Simulation(scene_of(frames=300)).capture()
    sequences = [user.sequence for truth in truths for user in truth.users if user.user == 1]
    assert sequences == list(range(len(sequences)))
    assert len(sequences) == pytest.approx(210, abs=25)


def test_a_frame_joined_midway_is_in_the_samples_but_not_in_the_truth():
    whole = Scene(CONFIG, (Sender(0, snr_db=90, cfo=0),), frames=2, lead_samples=0)
    samples, truths = Simulation(replace(whole, lead_samples=-100)).capture()
    assert [(truth.index, truth.start) for truth in truths] == [(1, FRAME - 100)]
    np.testing.assert_allclose(samples, Simulation(whole).capture()[0][100:], atol=1e-4)


def test_an_unconfigured_sender_sends_its_own_training():
    scene = Scene(CONFIG, (Sender(77, snr_db=90, cfo=0),), OneRing(0, 1, 1), 1, lead_samples=0)
    block = Simulation(scene).capture()[0][:73, 0]
    theirs = Transmitter(paper_config(78, 128), 77).frame(b"")[:73]
    assert abs(np.vdot(theirs, block)) > 0.999 * np.linalg.norm(theirs) * np.linalg.norm(block)


def test_an_endless_stream_keeps_nothing():
    pieces = iter(Simulation(scene_of(frames=None, motion="redraw")))
    tracemalloc.start()
    held = []
    for _ in range(2):
        assert sum(1 for _ in itertools.islice(pieces, 100)) == 100
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 10 * FRAME * 6 * 8


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: Sender(0, doa_deg=400), "doa_deg"),
        (lambda: Sender(0, snr_db=(5, 1)), "snr_db"),
        (lambda: Sender(0, cfo=float("nan")), "cfo"),
        (lambda: Scene(CONFIG, (Sender(0), Sender(0))), "same id"),
        (lambda: Scene(CONFIG, (Sender(0, delay_samples=500),)), "delay_samples"),
        (lambda: Scene(CONFIG, (), gap_samples=-1), "gap_samples"),
        (lambda: Scene(CONFIG, (), OneRing(taps=0)), "taps"),
        (lambda: Scene(CONFIG, (), frontend=Frontend(dead_antennas=(6,))), "dead_antennas"),
    ],
)
def test_impossible_scenes_are_refused_by_name(build, named):
    with pytest.raises(InputError, match=named):
        build()
