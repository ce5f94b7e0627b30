"""The rows of docs/accuracy.md at a few frames each, through the receiver's own frame finding."""

import pytest

from beamlock import Receiver
from beamlock_tools.accuracy import measure, select_rows
from beamlock_tools.simulator import Simulation


def names(*patterns):
    return [row.name for rows in select_rows(patterns).values() for row in rows]


def outcome_of(name, data=None, **options):
    ((row,),) = select_rows([name], data).values()
    outcome = measure(row, **options)
    assert not outcome.misses, outcome
    return outcome


@pytest.mark.parametrize("name", names("genie"))
def test_it_stays_close_to_the_genie(name):
    assert outcome_of(name, frames=24).genie_errors > 20


@pytest.mark.parametrize("name", names("strong-*@30"))
def test_strong_signals_have_no_errors(name):
    assert outcome_of(name, frames=6).score.symbol_errors == 0


@pytest.mark.parametrize("name", names("impairments", "cheap-radios"))
def test_faults_of_a_lab(name):
    assert outcome_of(name, frames=2 if name == "long-frames" else 6).score.packets >= 6


@pytest.mark.parametrize("name", names("measured*", "ray-traced", "cdl-*"))
def test_public_channels(name, shared):
    # Now and then two traced users share their only path, so 95% needs more than a few frames.
    frames = 45 if name == "ray-traced" else 6
    assert outcome_of(name, shared / "data", frames=frames).score.packets >= 24


@pytest.mark.parametrize("name", names("quiet"))
def test_other_signals_are_not_our_users(name):
    assert outcome_of(name, frames=20).score.samples > 15_000


def test_the_decode_command_gives_the_librarys_results():
    by_command = outcome_of("come-and-go", frames=6, by_command=True).score
    in_process = outcome_of("come-and-go", frames=6).score
    assert by_command.delivered == in_process.delivered == in_process.packets > 6
    assert by_command.symbol_errors == in_process.symbol_errors
    assert by_command.mse_ratio == pytest.approx(in_process.mse_ratio, rel=1e-3)


def test_a_wrong_decision_at_the_bands_edge_does_not_stay_in_a_crowd():
    (row,) = select_rows(["strong-ten-random@30"])["strong"]
    (scene,) = row.scenes
    piece = next(p for p in Simulation(scene) if p.frame and p.frame.start > 109_000)
    (frame,) = Receiver(scene.config).decode(piece.samples)
    assert [user.payload for user in frame.users] == [user.payload for user in piece.frame.users]
