"""A signal that gives no packet is mentioned once, and noise is not."""

import numpy as np
import pytest

from beamlock.service.activity import NoPacketsHint
from support.mistakes import MISTAKES, Lab
from support.service import Script, run


@pytest.mark.parametrize("gap_frames", [0, 2])
@pytest.mark.parametrize(
    ("mistake", "hints"),
    [("nothing", 0), ("only noise", 0), ("id", 1), ("fft_size too small", 1), ("modulation", 1)],
)
def test_it_points_to_doctor(mistake, hints, gap_frames, caplog):
    case = MISTAKES[mistake](Lab(antennas=8, gap_frames=gap_frames, paper=True, frames=12))
    run(Script([(0, case.samples[400:-400] + np.complex64(0.1))]), case.config)
    assert caplog.text.count("no packet decodes: `beamlock doctor`") == hints


def test_a_daemon_waits_a_little_and_says_it_once(caplog):
    hint = NoPacketsHint(2)
    hint.note_signal(10)
    counts = []
    for now_s in (11, 14, 99):
        hint.check(now_s, has_ended=False)
        counts.append(len(caplog.records))
    assert counts == [0, 1, 1]
