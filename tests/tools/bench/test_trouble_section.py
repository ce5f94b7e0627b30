"""The troubles are checked for counts, never for a speed."""

import math
from dataclasses import replace

from beamlock_tools.bench.figures import Target
from beamlock_tools.bench.session import Effort, Session
from beamlock_tools.bench.trouble_scenes import Pair, trouble_scenes
from beamlock_tools.bench.troubles import TARGETS, measure_trouble
from beamlock_tools.simulator import Simulation, Tone

SESSION = Session([], Effort(repeats=1, run_s=0.0001), lambda text: None)
ANY_TIME = Target(math.inf)


def short(pair):
    return Pair(*(replace(scene, frames=2) for scene in pair))


def test_every_kind_has_a_target_and_twins_whose_first_sender_sends_the_same():
    kinds = trouble_scenes()
    assert kinds.keys() == TARGETS.keys()
    for pairs in kinds.values():
        assert all(troubled != clean for troubled, clean in pairs)
        own, twin = (Simulation(scene).capture()[1][-1].users[0] for scene in short(pairs[0]))
        assert (own.start, own.cfo, own.payload) == (twin.start, twin.cfo, twin.payload)


def test_the_good_senders_packets_are_counted_apart():
    pair = short(trouble_scenes()["wrong modulation"][0])
    figure = measure_trouble(SESSION, "wrong", [pair], ANY_TIME)
    assert "4 of the good senders' 4 packets; in all 4 of 6, and 6 in clean air" in figure.note
    assert figure.met


def test_a_run_that_loses_a_good_senders_packets_meets_no_target():
    clean = short(trouble_scenes()["wrong modulation"][0]).clean
    # More tones than the code can bear, from where the first sender stands.
    tones = tuple(Tone(carrier + 0.5, 25, 30) for carrier in range(-100, 100, 4))
    figure = measure_trouble(SESSION, "jam", [Pair(replace(clean, tones=tones), clean)], ANY_TIME)
    assert figure.details["good_packets_delivered"] < figure.details["good_packets_sent"] == 6
    assert figure.met is False
