"""What the bench computes from its measurements. No test here depends on a speed."""

import math
import os

import numpy as np
import pytest

from beamlock import Packet, Status
from beamlock_tools.bench import workloads
from beamlock_tools.bench.ffts import transforms
from beamlock_tools.bench.figures import (
    BenchReport,
    Figure,
    ReportSection,
    Target,
    rounded,
    skipped,
)
from beamlock_tools.bench.floor import FftPass, noise_pool
from beamlock_tools.bench.kernels import count_float_instructions
from beamlock_tools.bench.live import bracket
from beamlock_tools.bench.loop import Loop
from beamlock_tools.bench.machine import pinned, this_machine
from beamlock_tools.bench.session import Timing
from beamlock_tools.bench.streaming import Trial
from beamlock_tools.simulator import Simulation, paper_config


def test_the_multiple_is_the_best_run_over_the_best_floor():
    timing = Timing(10**9, [9.0, 6.0, 7.0], [3e-9, 2e-9, 4e-9], delivered=400, sent=400)
    figure = timing.figure("massive", "one core", Target(at_most=4))
    assert figure.value == pytest.approx(3)
    assert figure.details["slowest_multiple"] == pytest.approx(4.5)
    assert figure.met
    assert not timing.figure("massive", "one core", Target(at_most=2.9)).met


def test_a_quick_run_that_lost_packets_meets_no_target():
    timing = Timing(10**9, [1.0], [1e-9], delivered=390, sent=400)
    figure = timing.figure("massive", "one core", Target(at_most=4))
    assert figure.met is False
    assert "390 of 400 packets" in figure.note


def test_the_report_names_each_miss_and_each_skip():
    figures = [
        Figure("a", "gain", 1.5, "x").against(Target(at_least=1.6, aim=1.9)),
        Figure("b", "gain", 1.6, "x").against(Target(at_least=1.6)),
        skipped("c", "radio", "it is absent").against(Target(at_least=1)),
    ]
    section = ReportSection("speed", "how", figures)
    lines = [" ".join(line.split()) for line in section.describe().splitlines()]
    assert lines == [
        "speed: how",
        "a gain 1.50 x MISSED (>= 1.6, aim 1.9)",
        "b gain 1.60 x met (>= 1.6)",
        "c radio skipped it is absent",
    ]
    report = BenchReport(machine=this_machine(), quick=False, sections=[section])
    assert report.verdict() == "1 of 2 targets met. Missed: a, gain."


def test_rounding_keeps_three_digits():
    assert [rounded(x) for x in (0, 0.012345, -2.5, 12345.6)] == ["0", "0.0123", "-2.50", "12346"]


@pytest.mark.parametrize("antennas", [3, 8])
@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize("transposes", [False, True])
def test_each_way_to_the_floor_transforms_every_block(antennas, copies, transposes):
    blocks = noise_pool(8 * 6 * 41 * antennas).reshape(6, 41, antennas)
    expected = np.fft.fft(blocks[:, 9:], axis=1)
    way = FftPass((2, 41, antennas), 9, copies=copies, transposes=transposes)
    spectra = np.concatenate([batch.copy() for batch in way.spectra(blocks)])
    np.testing.assert_allclose(spectra, expected, atol=1e-4)


def test_the_ffts_that_are_compared_give_the_same_spectra():
    rows = np.random.default_rng(1).standard_normal((32, 128), np.float32).view(np.complex64)
    jobs, from_lanes = transforms(rows)
    spectra = {name: job() for name, job in jobs.items()}
    spectra["beamlock.simd.fft"] = from_lanes(spectra["beamlock.simd.fft"])
    spectra["numpy.fft"] *= 8
    for spectrum in spectra.values():
        np.testing.assert_allclose(spectrum, np.fft.fft(rows.astype(complex)), atol=1e-4)


def test_only_the_bytes_sent_in_a_frame_count_as_delivered():
    scene = workloads.still_scene(paper_config(2, 4), 20)
    loop = Loop(scene, most_bytes=0)
    first, second = (truth.users[1].payload for truth in Simulation(scene).capture()[1][:2])

    def packet(frame, payload, user=1):
        return Packet(user=user, sample=frame * loop.frame_samples - 3, sequence=0, payload=payload)

    assert loop.frames == 2
    assert loop.delivered([packet(0, first), packet(1, second), packet(2, first)]) == 3
    assert loop.delivered([packet(0, first), packet(0, first)]) == 1
    assert loop.delivered([packet(1, first), packet(0, first, user=0), packet(0, b"", 9)]) == 0


def test_a_frame_counts_as_sent_from_its_last_sample_on():
    loop = Loop(workloads.still_scene(paper_config(1, 2), 20), most_bytes=0)
    for samples in range(0, 5 * loop.frame_samples, loop.frame_samples // 7):
        assert loop.frames_within(samples) == samples // loop.frame_samples
    assert [loop.frames_within(3 * loop.frame_samples + more) for more in (-1, 0)] == [2, 3]


def test_a_capture_is_removed_when_its_measurement_fails():
    loop = Loop(workloads.still_scene(paper_config(1, 2), 20), most_bytes=0)
    with pytest.raises(KeyboardInterrupt), loop.recorded(5) as capture:
        assert capture.with_suffix(".sigmf-data").stat().st_size == 5 * loop.frame_bytes
        raise KeyboardInterrupt
    assert not capture.parent.exists()
    with pytest.raises(RuntimeError, match="TMPDIR"), loop.recorded(10**15):
        pass


def trial(latencies_s, **counters):
    frames = np.arange(len(latencies_s), dtype=float)
    status = Status(state="ended", **counters)
    return Trial(status, 0.01, 0.01 * (frames + 1), 0.01 * (frames + 1) + latencies_s, len(frames))


def test_latency_runs_from_the_end_of_the_frame():
    steady = trial(np.full(200, 0.003))
    np.testing.assert_allclose(steady.latencies_s, 0.003)
    assert steady.pace == pytest.approx(1)


def test_a_rate_is_held_only_without_loss_and_without_a_growing_backlog():
    hiccup = np.where(np.arange(200) == 100, 0.3, 0.05)
    assert trial(hiccup).fault is None
    assert trial(hiccup, frames_dropped=2).fault == "2 frames dropped"
    assert trial(hiccup, samples_lost=7).fault == "7 samples lost"
    assert "behind" in trial(np.linspace(0, 0.1, 200)).fault
    assert trial(np.zeros(0)).fault == "no packets came"


@pytest.mark.parametrize("guess", [0.2, 0.9, 1.3, 5])
def test_the_search_brackets_the_limit(guess):
    low, high = bracket(lambda rate: rate <= 1, guess, trials=10)
    assert 0.98 < low <= 1 < high < 1.02


def test_the_search_admits_a_side_that_it_never_found():
    assert bracket(lambda rate: False, 1, trials=2)[0] == 0
    assert bracket(lambda rate: True, 1, trials=2)[1] == math.inf


def test_float_instructions_are_told_apart():
    x86 = """
        vfmadd231ps %zmm1, %zmm2, %zmm3
        vmulps (%rax){1to16}, %zmm2, %zmm3
        vcmpltps %ymm1, %ymm2, %k1
        addpd %xmm1, %xmm0
        vaddss %xmm1, %xmm2, %xmm3
        vmovaps %zmm1, (%rax)
        vshufps $1, %zmm1, %zmm2, %zmm3
        addq $8, %rax
        cmpq %rax, %rbx
    """
    assert count_float_instructions(x86) == (1, {512: 2, 256: 1, 128: 1})
    arm = "fmla v0.4s, v1.4s, v2.4s\nfadd s0, s1, s2\nfmov s0, s1\nfmul v0.2s, v1.2s, v2.2s"
    assert count_float_instructions(arm) == (1, {128: 1, 64: 1})


def test_pinning_is_undone():
    before = os.sched_getaffinity(0)
    with pinned(1):
        assert len(os.sched_getaffinity(0)) == 1
    assert os.sched_getaffinity(0) == before


def test_the_workloads_are_the_stated_ones():
    for workload, antennas, frame, snr_db in [
        (workloads.massive(), 128, 51 * 73, 8),
        (workloads.bench_top(), 16, 14 * 272, 15),
    ]:
        config, scene = workload.config, workload.scene
        assert (config.array.antennas, config.waveform.frame_samples) == (antennas, frame)
        assert [(s.doa_deg, s.snr_db) for s in scene.senders] == [
            (angle, snr_db) for angle in (30, 60, 120, 150)
        ]
        assert (scene.channel.spread_deg, scene.channel.taps) == (5, 10)
        assert (scene.motion, scene.gap_samples) == ("fixed", 0)
    sizes = {
        (w.config.array.antennas, len(w.config.users), w.config.waveform.fft_size)
        for _, w in workloads.growth_workloads()
    }
    assert {(8, 4, 256), (512, 4, 256), (64, 1, 256), (64, 4, 64), (64, 16, 2048)} <= sizes
