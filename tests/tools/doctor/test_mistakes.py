"""For each mistake, `doctor` names the true cause and no other, and proves it by decoding."""

import pytest

from beamlock_tools.doctor.diagnosis import check_samples
from support.mistakes import MISTAKES, Lab, faults


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_cause_is_named(mistake):
    case = MISTAKES[mistake](Lab(frames=3))
    max_id = 255 if mistake == "id" else 0
    findings = list(check_samples([case.samples], case.config, live=False, max_id=max_id))
    assert not faults(case, findings)
