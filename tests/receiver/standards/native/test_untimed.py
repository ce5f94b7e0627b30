"""Users who share no clock."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from beamlock import Receiver
from beamlock.simd.fft import bin_at, twiddle_factors
from beamlock.simd.memory import complex_lanes
from beamlock.standards.native.untimed import timing
from beamlock_tools.accuracy import measure, select_rows
from beamlock_tools.accuracy.receive import receive_in_process
from beamlock_tools.accuracy.score import Score
from beamlock_tools.accuracy.untimed_rows import untimed_scene
from beamlock_tools.simulator import OneRing, Scene, Sender, Simulation, bench_top_config
from beamlock_tools.simulator.channels import complex_normal
from support.twins import twin_of


def row_named(name):
    return select_rows([f"untimed-{name}"])["untimed"][0]


def outline(frames):
    return [(frame.sample, [(u.user, u.payload, u.evm) for u in frame.users]) for frame in frames]


@pytest.mark.parametrize("name", ["apart", "block", "prefix", "endless", "silent", "two", "eight"])
def test_the_packets_arrive(name):
    outcome = measure(row_named(name), frames=8)
    assert not outcome.misses, outcome.score.notes
    assert outcome.score.packets > 10


@pytest.mark.parametrize("late", [0, 5, 12, 20, 40, 256, 272, 3800])
def test_a_late_user_gets_its_own_frame_and_a_timely_one_does_not(late):
    senders = (Sender(0, 60, 20), Sender(1, 120, 20, offset_samples=late))
    scene = Scene(bench_top_config(2, 4), senders, frames=1)
    frames = Receiver(scene.config).decode(Simulation(scene).capture()[0])
    places = {user.user: frame.sample for frame in frames for user in frame.users if user.crc_ok}
    assert places == pytest.approx({0: 200, 1: 200 + late}, abs=16)
    assert sum(len(frame.users) for frame in frames) == 2
    if late != 12:
        assert len(frames) == (1 if late < 12 else 2)


@pytest.mark.parametrize("weak_first", [False, True])
def test_a_weak_user_is_found_beneath_a_strong_one_from_the_same_place(weak_first):
    strong = Sender(0, 70, 35, offset_samples=900 * weak_first)
    weak = Sender(1, 70, 20, offset_samples=900 * (not weak_first))
    config = bench_top_config(2, 2, user={"modulation": "qpsk"})
    score = Score()
    scene = Scene(config, (strong, weak), OneRing(0, 1, 1), frames=4, gap_samples=9000)
    receive_in_process(scene, score)
    assert (score.delivered, score.phantoms) == (8, 0), score.notes


def test_an_endless_chain_is_the_same_in_any_chunks_and_waits_a_bounded_time():
    scene = replace(row_named("endless").scenes[0], frames=20)
    samples, _ = Simulation(scene).capture()
    receiver, frame_samples = Receiver(scene.config), scene.config.waveform.frame_samples
    whole = receiver.decode(samples)
    assert sum(user.crc_ok for frame in whole for user in frame.users) == 80
    assert [frame.sample for frame in whole] == sorted(frame.sample for frame in whole)
    for step in (3001, 20_000):
        frames = []
        for first in range(0, len(samples), step):
            frames += (new := receiver.feed(samples[first : first + step]))
            assert all(first - frame.sample < 9 * frame_samples for frame in new)
        assert outline(frames + receiver.flush()) == outline(whole)


def test_channels_of_overlapping_users_are_published_free_of_each_other():
    config = bench_top_config(publish={"channels": True})
    score = Score()
    receive_in_process(replace(untimed_scene(config, 10, clock_ppm=0), frames=4), score)
    assert len(score.channel_errors_db) == 16
    assert score.channel_error_db < -27
    assert score.angle_rms_deg < 3


def test_common_timing_does_not_look_beneath_a_frame():
    scene = Scene(
        bench_top_config(2, 4, sync={"timing": "common"}),
        (Sender(0, 60, 20), Sender(1, 120, 20, offset_samples=1000)),
        frames=1,
    )
    samples, _ = Simulation(scene).capture()
    assert len(Receiver(scene.config).decode(samples)) == 1
    sync = msgspec.structs.replace(scene.config.sync, timing="any")
    assert len(Receiver(msgspec.structs.replace(scene.config, sync=sync)).decode(samples)) == 2


@twin_of(timing._correlate)
def test_the_trainings_correlation_and_its_slope_over_the_cfo():
    rng, size = np.random.default_rng(0), 96
    block, matched = (complex_normal(rng, shape) for shape in ((size, 32), (size,)))
    got, by_slot = np.empty((2, size, 32), np.complex64), matched[bin_at(size)]
    timing._correlate(block, 0.3, by_slot, twiddle_factors(size), complex_lanes(size), got)

    def correlation(cfo):
        turns = np.exp(-2j * np.pi * cfo / size * (np.arange(size) - (size - 1) / 2))
        spectra = np.fft.fft(block * turns[:, None], axis=0)
        return size * np.fft.ifft(spectra * matched[:, None], axis=0)

    slope = (correlation(0.3001) - correlation(0.2999)) / 2e-4
    np.testing.assert_allclose(got, [correlation(0.3), slope], atol=0.01)
