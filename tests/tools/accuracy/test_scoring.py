"""The yardsticks themselves: the genie against theory, the score against staged results."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from beamlock import Frame, UserResult
from beamlock.phy.constellation import modulate, nearest_points
from beamlock_drivers.source import InputError
from beamlock_tools.accuracy import print_tables, select_rows
from beamlock_tools.accuracy.genie import error_reach, gap_db, genie_reaches
from beamlock_tools.accuracy.measure import missed_targets
from beamlock_tools.accuracy.row import Row
from beamlock_tools.accuracy.score import Score, Scorer
from beamlock_tools.simulator import OneRing, Scene, Simulation, paper_config, senders_for

CONFIG = paper_config(2, 8)


def test_the_genie_meets_the_textbook_error_rate_and_measures_a_known_gap():
    def reaches(snr_db):
        orthogonal = senders_for(CONFIG, [60, 90], snr_db=snr_db)
        return genie_reaches(Scene(CONFIG, orthogonal, OneRing(0, 1, 1), frames=60))

    def theory(snr_db):
        return 1 - (1 - 1.5 * norm.sf(np.sqrt(8 * 10 ** (snr_db / 10) / 5))) ** 2

    at_five = reaches(5)
    assert np.mean(at_five > 1) == pytest.approx(theory(5), rel=0.05)
    assert gap_db(at_five, round(theory(3.5) * at_five.size)) == pytest.approx(1.5, abs=0.08)
    assert gap_db(at_five, at_five.size) > 20
    assert gap_db(at_five, 0) is None


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_a_reach_above_one_is_a_wrong_decision(bits):
    rng = np.random.default_rng(bits)
    sent = modulate(rng.integers(0, 2, 2000 * bits, np.uint8), bits)
    received = sent + rng.normal(0, 0.4, 4000).astype(np.float32).view(np.complex64)
    wrong = np.abs(nearest_points(received, bits) - sent) > 1e-3
    assert 50 < wrong.sum() < 1950
    assert np.array_equal(error_reach(received, sent, bits) > 1, wrong)


def perfect(user):
    known = ("user", "cfo", "doa_deg", "snr_db", "sequence", "payload", "symbols")
    fields = {name: getattr(user, name) for name in known}
    return UserResult(**fields, training_cfo=user.cfo, spread_deg=5, sinr_db=None, evm=0)


def test_each_kind_of_mistake_is_counted():
    _, truths = Simulation(Scene(CONFIG, senders_for(CONFIG, cfo=0.1), frames=5)).capture()
    results = [[perfect(user) for user in truth.users] for truth in truths]
    results[1][0] = replace(results[1][0], payload=b"other")
    results[1][1] = replace(results[1][1], payload=None, symbols=-results[1][1].symbols)
    results[3].pop()
    frames = [
        Frame(sample=t.start - 4, users=tuple(r)) for t, r in zip(truths, results, strict=True)
    ]
    frames[2] = Frame(sample=truths[2].start + 300, users=(replace(results[2][0], payload=None),))
    score = Score()
    scorer = Scorer(CONFIG, score)
    for truth in truths:
        scorer.expect(truth)
    scorer.take(frames[:4])
    scorer.finish()
    assert (score.packets, score.delivered, score.unheard) == (10, 3, 5)
    assert (score.wrong_packets, score.phantoms, score.symbol_errors) == (1, 1, 6 * 832)
    assert score.mse_ratio == pytest.approx(0.5 * 0.1**2 * 2 * np.pi**2 * 8 * 64 * 10 / 3)
    row = Row("", "", [], 0.5, 2.5, min_delivery=0.98, must_report_clipping=True)
    assert len(missed_targets(row, score, gap_db=0.6)) == 6
    assert not missed_targets(row, Score(packets=50, delivered=49, clipped_frames=1), gap_db=0.4)


def test_rows_are_picked_by_table_name_or_pattern():
    chosen = select_rows(["apart", "cdl-[ab]", "quiet"])
    assert [row.name for row in chosen["genie"]] == ["apart@-8", "apart@-3"]
    assert [row.name for row in chosen["channels"]] == ["cdl-a", "cdl-b"]
    assert len(chosen["quiet"]) == 10
    with pytest.raises(InputError, match="aprat"):
        select_rows(["aprat"])


def test_a_row_without_its_files_says_so(capsys):
    print_tables(["measured"])
    assert "skipped: needs --data" in capsys.readouterr().out
