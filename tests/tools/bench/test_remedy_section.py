"""Every remedy earns its place. Nothing here is timed."""

from dataclasses import replace

import pytest

from beamlock.recovery.aligned import REMEDIES
from beamlock.recovery.overlap import OVERLAP_REMEDIES
from beamlock_tools.bench.counted import CountedDecoding
from beamlock_tools.bench.remedies import measure_remedy
from beamlock_tools.bench.remedy_scenes import remedy_scenes

SCENES = remedy_scenes()


@pytest.mark.parametrize("name", [remedy.name for remedy in REMEDIES + OVERLAP_REMEDIES])
def test_each_remedy_wins_packets_in_its_scene(name):
    tried, won = CountedDecoding(replace(SCENES[name][1], frames=16)).remedy(name)
    assert tried > 0 and won > 0


def test_more_effort_buys_more_packets():
    figure = measure_remedy("doppler", "", replace(SCENES["doppler"][1], frames=2))
    assert figure.value == 8
    assert (figure.details["delivered@0"], figure.details["delivered@1"]) == (0, 1)
