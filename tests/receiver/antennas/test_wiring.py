"""Slips of the cables are named, by the daemon and by `doctor`, and echoes are not."""

import numpy as np
import pytest

from beamlock_tools.doctor.diagnosis import check_samples
from beamlock_tools.simulator import Echo, LineOfSight, Scene, Simulation, paper_config, senders_for
from support.service import Script, run

CONFIG = paper_config(2, 8, user={"modulation": "qpsk"}, workers={"count": 1})


def capture(*echoes, seed=0):
    senders = senders_for(CONFIG, [70, 110], snr_db=20)
    return Simulation(Scene(CONFIG, senders, LineOfSight(echoes), 4, seed=seed)).capture()[0]


def wiring(samples):
    findings = check_samples([np.ascontiguousarray(samples)], CONFIG, live=False, max_id=1)
    return [(one.verdict, one.text) for one in findings if one.topic == "wiring"]


@pytest.mark.parametrize(
    "order", [[1, 0, 3, 2, 5, 4, 7, 6], [0, 1, 4, 5, 2, 3, 6, 7], [0, 1, 2, 3, 4, 5, 7, 6]]
)
def test_a_swap_comes_with_the_line_that_mends_it(order, caplog):
    samples = capture()[:, order]
    ((verdict, text),) = wiring(samples)
    assert verdict == "problem"
    assert "user 0 is then at 70°" in text
    assert f"source.channels = {order}" in text
    run(Script([(0, samples)]), CONFIG)
    assert caplog.text.count(f"source.channels = {order}") == 1


def test_a_quarter_turn_of_one_radio():
    samples = capture()
    samples[:, 2:4] *= 1j
    assert "antennas 2 to 3 are off by a quarter turn, +90°" in wiring(samples)[0][1]


@pytest.mark.parametrize("seed", range(4))
def test_right_cables_pass_whatever_the_echoes(seed):
    echoes = [Echo((0, 3), (-10, 0), (10, 170))] * seed
    verdicts = [verdict for verdict, _ in wiring(capture(*echoes, seed=seed))]
    assert verdicts == ["ok"] or (seed and not verdicts)
