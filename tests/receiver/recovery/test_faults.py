from dataclasses import replace

import numpy as np
import pytest

from beamlock.recovery.aligned.burst import without_burst
from beamlock.recovery.aligned.gain_step import step_by_power
from beamlock.recovery.aligned.levels import level_changes, likeliest_span
from beamlock_tools.accuracy import select_rows
from beamlock_tools.accuracy.measure import measure
from beamlock_tools.simulator import GainStep
from beamlock_tools.simulator.channels import complex_normal
from support.signals import noise

ROWS = {row.name: row for row in select_rows(["faults"])["faults"] if not row.is_limit}


@pytest.mark.parametrize("name", ROWS)
def test_every_packet_arrives_with_its_angle(name):
    score = measure(ROWS[name], frames=6, seed=1).score
    assert (score.delivery, score.phantoms, score.wrong_packets) == (1, 0, 0), score.notes
    assert score.angle_rms_deg < 2


def test_a_step_that_turns_one_radios_phase_too_is_undone():
    row = ROWS["short-gain-one@9"]
    step = GainStep(9, antennas=(0, 1, 2, 3), at_samples=(300, 700), phase_deg=40)
    row = replace(row, scenes=[replace(row.scenes[0], gain_step=step)])
    assert measure(row, frames=8).score.delivery == 1


@pytest.mark.parametrize("span", [slice(700, 1000), slice(200, 450)])
@pytest.mark.parametrize("gain", [0.35, 2.8])
def test_a_step_is_placed_and_sized(span, gain):
    frame = complex_normal(np.random.default_rng(1), (1000, 8))
    assert not level_changes(frame.reshape(10, 100, 8), 100)
    frame[span, 2:4] *= gain
    assert level_changes(frame.reshape(10, 100, 8), 100)
    found = likeliest_span(frame)
    assert (found.start, found.stop) == pytest.approx((span.start, span.stop), abs=4)
    gains = step_by_power(frame, found).gains
    assert gains == pytest.approx([1, 1, gain, gain, 1, 1, 1, 1], rel=0.1)


def test_a_burst_goes_and_the_user_stays():
    rng = np.random.default_rng(2)
    user, stranger = np.exp(-1j * np.pi * np.outer(np.cos(np.radians([60, 85])), np.arange(8)))
    clean = (complex_normal(rng, (3000, 1)) * user).astype(np.complex64)
    frame = clean + complex_normal(rng, clean.shape, 1e-3)
    assert without_burst(frame, slice(500, 1000)) is None
    frame[500:1000] += complex_normal(rng, (500, 1), 100) * stranger
    left = without_burst(frame, likeliest_span(frame)) - clean
    assert np.mean(np.abs(left[500:1000]) ** 2) < 0.01


def test_digital_silence_beside_a_burst_has_nothing_to_whiten_by():
    frame = np.vstack([np.zeros((200, 4), np.complex64), 1e3 * noise(0, 200, 4)])
    assert without_burst(frame, slice(200, 400)) is None
