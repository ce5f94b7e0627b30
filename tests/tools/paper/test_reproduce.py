import csv
import sys
from pathlib import Path

import numpy as np
import pytest

from beamlock_drivers.source import InputError
from beamlock_tools.cli.reproduce import command
from beamlock_tools.paper.curves import Curve, measure_curve
from beamlock_tools.paper.figures import FIGURES
from beamlock_tools.paper.monte_carlo import plan_batches, run_figures
from beamlock_tools.paper.trials import Case, Contender, TrialErrors
from support.service import beamlock

Image = pytest.importorskip("PIL.Image")
output = pytest.importorskip("beamlock_tools.paper.output")


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def local_table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    done = beamlock("reproduce", "fig10", "--frames", 2, "--workers", 2, "--output", folder)
    assert done.returncode == 0, done.stderr
    assert "figure-10.png" in done.stdout
    assert Image.open(folder / "figure-10.png").width == 1000
    return rows(folder / "figure-10.csv")


def test_the_densities_of_a_real_run_sum_to_one(local_table):
    for series in ("FS-BEAM", "joint"):
        wanted = ("4 users", series, "M = 256")
        curve = [r for r in local_table if (r["panel"], r["series"], r["variant"]) == wanted]
        width = float(curve[1]["x"]) - float(curve[0]["x"])
        assert width * sum(float(row["value"]) for row in curve) == pytest.approx(1)


def test_a_cluster_gives_the_local_numbers(local_table, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        command(["10"], frames=2, cluster=cluster.scheduler_address, output=tmp_path)
    assert rows(tmp_path / "figure-10.csv") == local_table


def test_the_table_has_a_line_for_each_scene(tmp_path, capsys):
    command(["table"], frames=2, workers=1, output=tmp_path)
    assert capsys.readouterr().out.count(" dB ") >= 8
    assert not list(tmp_path.iterdir())


def test_every_figure_is_drawn_from_all_of_its_batches(tmp_path):
    rng = np.random.default_rng(0)

    def made_up(_, batches):
        for batch in batches:
            shape = (batch.frames, len(batch.case.angles_deg))
            yield {
                m: TrialErrors(rng.normal(0, 0.003, shape), rng.random(shape))
                for m in batch.methods
            }

    figures = {name: build() for name, build in FIGURES.items()}
    batches = plan_batches(figures.values(), 100, 0)
    assert len({(batch.case, batch.number) for batch in batches}) == len(batches)
    results = dict(run_figures(figures, batches, made_up, lambda _: None))
    assert set(results) == set(FIGURES)
    for name, figure in figures.items():
        output.write_csv(figure, results[name], tmp_path / "a.csv")
        table = rows(tmp_path / "a.csv")
        assert {row["frames"] for row in table} <= {"0", "25", "50", "100"}
        assert "joint" in {row["series"] for row in table}
        output.write_png(figure, results[name], tmp_path / "a.png")
        assert len(Image.open(tmp_path / "a.png").getcolors()) > 10


def test_confidence_intervals_cover_the_truth():
    rng, experiment = np.random.default_rng(0), (Case((90,), 0), Contender("fs-beam"))
    curve = Curve("", "", {0: experiment})
    covered = 0
    for _ in range(1000):
        errors = TrialErrors(rng.normal(0, 2, (50, 4)), np.zeros((50, 4)))
        (point,) = measure_curve(curve, "cfo_mse", {experiment: errors})
        covered += point.low < 4 < point.high
    assert 920 < covered < 975
    (point,) = measure_curve(curve, "ser", {experiment: errors})
    assert (point.value, point.high) == (0, pytest.approx(3 / (50 * 4 * 64)))


@pytest.mark.parametrize(
    ("figure", "named"), [("5", "diagram"), ("12", "choose from 3, 4"), ("3", "--output")]
)
def test_wrong_usage_is_refused_before_any_trial(figure, named):
    with pytest.raises(InputError, match=named):
        command([figure], output=Path(__file__) / "below-a-file")


def test_without_matplotlib_it_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"pip install .*\[plot\]"):
        command(["3"], output=tmp_path)
