"""A commercial access point's frames, as recorded and through the simulated array."""

from statistics import median

import pytest

from beamlock_tools.wifi.cases import as_recorded, colliding, through_array
from beamlock_tools.wifi.recordings import read_recordings


@pytest.fixture(scope="module")
def recordings(shared):
    return read_recordings(shared / "data" / "wifi")


def test_every_recorded_frame_is_decoded_and_no_other(recordings):
    score = as_recorded(recordings)
    assert (len(score.delivered), score.sent, score.wrong) == (310, 310, 0)


def test_they_pass_multipath_with_their_angles_and_cfos(recordings):
    score = through_array(recordings, seed=7, cfo_hz=-140e3)
    assert len(score.delivered) >= 0.97 * score.sent
    assert score.wrong == 0
    assert median(score.doa_errors_deg) < 2
    assert median(score.cfo_errors_hz) < 1000


def test_an_array_decodes_both_of_two_that_collide(recordings):
    score = colliding(recordings, seed=7, pairs=30)
    assert score.pairs_delivered >= 27
    assert score.wrong == 0
