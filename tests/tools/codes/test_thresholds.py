"""The measurements behind docs/codes.md."""

import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from beamlock_tools.codes.threshold import threshold_db
from beamlock_tools.codes.white_noise import WhiteNoise
from beamlock_tools.simulator import bench_top_config


def white_noise(code, packets):
    user = {"modulation": "qpsk", "code": code}
    return WhiteNoise(bench_top_config(1, waveform={"data_blocks": 6}, user=user), packets)


@pytest.mark.parametrize("start_db", [-3, 9])
def test_the_walk_finds_a_known_crossing_from_either_side(start_db):
    assert threshold_db(lambda db: min(1, 10 ** (2.3 - db)), start_db, 0.5) == pytest.approx(4.3)


def test_without_a_code_the_threshold_is_the_textbooks():
    uncoded = white_noise("none", 1000)
    bits = 8 * uncoded.packet_bytes
    expected_db = brentq(lambda db: bits * norm.sf(10 ** (db / 20)) - 0.01, 0, 20)
    assert uncoded.threshold_db() == pytest.approx(expected_db, abs=0.3)


def test_ldpc_is_two_decibels_ahead_of_the_convolutional_code():
    assert white_noise("ldpc", 300).threshold_db() < white_noise("conv", 300).threshold_db() - 2
