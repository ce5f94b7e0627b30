"""FS-BEAM and FS-BEAM-UG with the frame timing given."""

import numpy as np
import pytest

from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.fs_beam.equalizer import PaperEqualizer
from beamlock_tools.simulator import OneRing, bench_top_config, paper_config
from support.paper_model import APART, CLOSE, RANDOM, TEN, draw_frames, one_block_config

UG = "fs-beam-ug"


def heard(config, angles, count=1, **scene):
    """Each sender's result, truth and first data block; exactly the senders must be heard."""
    equalizer, waveform = PaperEqualizer(config), config.waveform
    data = Layout(waveform).data_positions
    for blocks, truth in draw_frames(config, angles, count, **scene):
        results = equalizer.equalize(blocks)
        assert [result.user for result in results] == [user.user for user in truth.users]
        for result, user in zip(results, truth.users, strict=True):
            turn = np.exp(-2j * np.pi * result.cfo * waveform.block_samples / waveform.fft_size)
            yield result, user, result.symbols[0, data] * turn


def evm(outcomes):
    errors = [symbols - user.symbols[: symbols.size] for _, user, symbols in outcomes]
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def groups(config, angles, snr_db=10):
    return [result.group for result, _, _ in heard(config, angles, snr_db=snr_db)]


@pytest.mark.parametrize(("method", "angles"), [("fs-beam", APART), (UG, CLOSE)])
def test_symbols_are_unbiased_and_telemetry_is_true(method, angles):
    outcomes = list(heard(one_block_config(4, method=method), angles, 15, snr_db=-3))
    results, users, symbols = zip(*outcomes, strict=True)
    sent = np.array([user.symbols for user in users])
    assert np.vdot(sent, symbols).real / np.vdot(sent, sent).real == pytest.approx(1, abs=0.015)
    variances = np.array([result.noise_variance for result in results])
    assert np.mean(np.abs(symbols - sent) ** 2 / variances) == pytest.approx(1, abs=0.25)
    assert np.mean([result.snr_db for result in results]) == pytest.approx(-3, abs=0.5)
    assert np.mean([result.spread_deg for result in results]) == pytest.approx(5, abs=0.5)
    assert max(abs(result.doa_deg - user.doa_deg) for result, user, _ in outcomes) < 2


def test_only_users_who_overlap_are_grouped():
    assert groups(one_block_config(4, method=UG), APART, snr_db=0) == [0, 1, 2, 3]
    assert groups(one_block_config(4, method=UG), CLOSE, snr_db=0) == [0, 0, 2, 3]
    assert groups(one_block_config(4), CLOSE) == [None] * 4


def test_the_guard_interval_and_critical_threshold_decide_the_groups():
    all_critical = {"method": UG, "critical_threshold": 100}
    assert groups(one_block_config(4, **all_critical), APART) == [0, 0, 2, 2]
    assert groups(one_block_config(4, guard_interval_deg=10, **all_critical), APART) == [0, 1, 2, 3]
    assert groups(one_block_config(4, guard_interval_deg=60, **all_critical), APART) == [0] * 4


def test_a_group_never_has_more_taps_than_carriers():
    found = groups(one_block_config(10, method=UG, critical_threshold=100), TEN)
    assert 1 < max(map(found.count, found)) <= 6


def test_two_users_in_one_direction_need_grouping():
    assert evm(heard(one_block_config(2), (60, 60), 3, snr_db=10)) > 0.2
    assert evm(heard(one_block_config(2, method=UG), (60, 60), 3, snr_db=10)) < 0.06


def test_a_neighbour_outside_the_group_does_not_spoil_it():
    config = one_block_config(4, method=UG, angular_spread_deg=10)
    outcomes = heard(config, (44, 58, 121, 149), 8, channel=OneRing(10), snr_db=10)
    assert max(evm([outcome]) for outcome in outcomes) < 0.12


def test_silent_users_are_left_out_and_spoil_nobody():
    outcomes = list(heard(one_block_config(4, method=UG), RANDOM, 25, snr_db=20, activity=0.5))
    assert 30 < len(outcomes) < 70
    assert evm(outcomes) < 0.04


@pytest.mark.parametrize(
    ("config", "angles", "scene"),
    [
        (one_block_config(4, max_cfo=8), APART, {"cfo": (-8, 8)}),
        (one_block_config(4, method=UG, max_cfo=3), CLOSE, {"cfo": (-3, 3)}),
        (one_block_config(2, 64, UG, {"spacing_wavelengths": 0.2}), (70, 100), {}),
        (one_block_config(2, 64, UG, {"spacing_wavelengths": 0.8}), (70, 100), {}),
        (one_block_config(2, 50, UG, spatial_fft_size=75), (60, 62), {}),
        (one_block_config(2, 128, UG), (8, 172), {}),
        (one_block_config(4, 16, UG, {"geometry": "unknown"}), RANDOM, {"snr_db": 40}),
        (one_block_config(2, 4, UG), (60, 120), {"snr_db": 40}),
        (one_block_config(1, 1), (90,), {"channel": OneRing(0, 1, 1)}),
        (
            bench_top_config(2, 32, sync={"method": UG}),
            (60, 63),
            {"channel": OneRing(5, 8), "delay_samples": (3, 6)},
        ),
        (
            paper_config(2, 32, waveform={"fft_size": 2048, "data_blocks": 1}, sync={"method": UG}),
            (60, 62),
            {},
        ),
    ],
    ids=[
        "cfo-8",
        "grouped-cfo-3",
        "dense-array",
        "sparse-array",
        "odd-fft",
        "both-ends",
        "unknown-geometry",
        "four-antennas",
        "one-antenna",
        "guards-and-fractional-delays",
        "2048-carriers",
    ],
)
def test_set_ups_that_the_paper_leaves_out(config, angles, scene):
    outcomes = list(heard(config, angles, 3, **({"snr_db": 25} | scene)))
    assert evm(outcomes) < 0.1
    assert max(abs(result.cfo - user.cfo) for result, user, _ in outcomes) < 0.02
    has_angles = config.array.geometry == "ula" and config.array.antennas > 1
    for result, user, _ in outcomes:
        assert result.doa_deg == (pytest.approx(user.doa_deg, abs=4) if has_angles else None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e30, 1])
def test_blocks_without_a_signal_hold_nobody(value):
    equalizer = PaperEqualizer(one_block_config(4, 16, UG))
    assert equalizer.equalize(np.full((2, 64, 16), value, np.complex64)) == []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-7, 1e6])
def test_the_level_does_not_matter(scale):
    config = one_block_config(4, method=UG)
    blocks, _ = next(draw_frames(config, CLOSE, snr_db=10))
    equalizer = PaperEqualizer(config)
    plain, scaled = equalizer.equalize(blocks), equalizer.equalize(blocks * np.float32(scale))
    assert len(plain) == 4
    for one, other in zip(plain, scaled, strict=True):
        np.testing.assert_allclose(one.symbols, other.symbols, atol=0.01)
