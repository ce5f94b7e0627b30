"""A large array's samples, which a worker converts only when it reads them."""

import numpy as np
import pytest

from beamlock.deferred import at_hand, first_antennas
from beamlock.service.ring import Ring
from beamlock.service.workers.jobs import Job
from beamlock.service.workers.window import Window, scale_into
from support.twins import twin_of

ANTENNAS, INSTANTS, TOO_LONG_TO_CACHE = 40, 300, 1 << 20


@twin_of(scale_into)
@pytest.mark.parametrize("antennas", [1, 16, ANTENNAS])
def test_any_antennas_match_numpy_across_a_change_of_format(antennas):
    ring, position = Ring(INSTANTS, ANTENNAS), 1000
    integers = np.random.default_rng(0).integers(-2048, 2048, (INSTANTS, ANTENNAS, 2), np.int16)
    expected = (integers / np.float32(2048)).view(np.complex64)[..., 0]
    ring.view_ci16(position, 200)[:] = integers[:200]
    ring.view(position + 200, 100)[:] = expected[200:]
    job = Job(0, INSTANTS, 0, INSTANTS, position, formats=[(0, 2048.0), (200, None)])
    samples = Window(ring, TOO_LONG_TO_CACHE, ANTENNAS).read(job, 0, INSTANTS)
    assert np.array_equal(first_antennas(samples[7:250], antennas), expected[7:250, :antennas])
    assert np.array_equal(at_hand(samples), expected)
