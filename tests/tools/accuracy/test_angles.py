import numpy as np
import pytest

from beamlock.antennas.steering import steering_vectors
from beamlock_tools.accuracy.angle_baselines import music_doa_deg
from beamlock_tools.accuracy.angles import angle_rows, measure_angles, misses, rms

ROWS = {row.name: row for row in angle_rows() if row.scenes}


@pytest.mark.parametrize("name", ROWS)
def test_each_row_meets_its_limits(name):
    row = ROWS[name]
    errors = measure_angles(row, frames=8, seed=1)
    assert len(errors["doa"]) >= 8 * len(row.scenes)
    assert not misses(row, errors)
    if name.startswith("echoes"):
        assert 0.4 < rms(errors["direct"]) / rms(errors["bound"]) < 3
        assert rms(errors["doa"]) > 5


def test_music_finds_the_stronger_of_two_waves():
    ramps = np.exp(2j * np.pi * np.outer(np.arange(64), [0, 0.05])) * [0.6, 1]
    assert music_doa_deg(ramps @ steering_vectors([50, 62], 8, 0.5), 0.5) == pytest.approx(62)
