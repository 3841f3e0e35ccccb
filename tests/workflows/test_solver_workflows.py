"""Each of the solver's workflows, in its quick mode. Errors are in percent of variance."""

import json
import subprocess
import sys
from importlib import import_module
from itertools import count
from types import SimpleNamespace

import pytest
from matplotlib.image import imread

import consensus_bary as cb
from tests.support import ROOT
from workflows.paper.rivals import training
from workflows.solver_problems import gaussians

pytestmark = pytest.mark.release


@pytest.fixture
def quick(tmp_path):
    def run(workflow, output):
        import_module(f"workflows.{workflow}").main(["--quick", "--out", str(tmp_path)])
        return json.loads((tmp_path / f"{output}.json").read_text())

    return run


def by(rows, key, value):
    return {row[key]: row[value] for row in rows}


def has_colour(path):
    pixels = imread(path)
    return (abs(pixels[..., 0] - pixels[..., 2]) > 0.3).sum() > 500


def test_table_2(quick, capsys):
    errors = by(quick("paper.table2", "table2"), "row", "uvp")
    assert max(errors["closed-form"], errors["default"], errors["cold"]) < 0.05
    assert errors["cold"] < min(errors["vwb"], errors["paper"])
    assert "| published VWB-CMR | 0.02 |" in capsys.readouterr().out


def test_table_3(quick):
    rows = quick("paper.table3", "table3")
    centred, raw = by(rows, "row", "centred"), by(rows, "row", "raw")
    assert centred["default"] == pytest.approx(centred["closed-form"], abs=0.05)
    assert centred["default"] < 2
    assert raw["refined"] < 2 < 100 < raw["default"]


def test_figure_2(quick, tmp_path):
    rows = quick("paper.figure2", "figure2")
    ring = by([row for row in rows if row["shapes"] == "ring"], "fit", "error")
    assert max(ring["default"], ring["sharp"]) < ring["gaussian"] / 2
    assert has_colour(tmp_path / "paper-figure2.png")


def test_figure_3(quick, tmp_path):
    curves = by(quick("paper.figure3", "figure3"), "regularizer", "curve")
    assert set(curves) == {"quadratic", "entropy"}
    assert all(curve[-1] < curve[0] / 3 for curve in curves.values())
    assert has_colour(tmp_path / "paper-figure3.png")


@pytest.mark.parametrize(("rival", "bound"), [("CRWB", 0.6), ("CWB", 0.1), ("SCWB", 0.1)])
def test_each_rival_learns_the_barycenter(monkeypatch, rival, bound):
    # A clock that ticks once a step, so that the result does not depend on the machine's speed.
    monkeypatch.setattr(training, "time", SimpleNamespace(process_time=count().__next__))
    problem = gaussians(4, 20_000, seed=0)
    (_, first), (_, last) = training.train(rival, problem.draws, [2, 300], seed=0, size=128)
    assert cb.bw_uvp(last, problem.truth) < bound < cb.bw_uvp(first, problem.truth)


def test_race_of_the_rivals(quick, tmp_path):
    curves = by(quick("paper.race", "rivals"), "solver", "curve")
    assert list(curves) == ["VWB-CMR", "CRWB", "CWB", "SCWB"]
    assert all(0 < error < 100 for curve in curves.values() for _, error in curve)
    assert has_colour(tmp_path / "paper-race.png")


def test_combining_without_a_model(quick):
    errors = by(quick("accuracy.without_a_model", "without_a_model"), "row", "W1")
    assert errors["gaussian"] < errors["swiss, unrefined"] / 2


def test_finished_runs_are_merged_better_than_by_the_rivals(quick):
    (row,) = quick("accuracy.finished_runs.__main__", "finished")
    assert row["from"] == "log densities" and row["ours"] < min(row["consensus"], row["SwISS"], 0.5)


def test_paper_preset(quick):
    rows = quick("paper.preset", "preset")
    assert [row["epsilon"] for row in rows] == [0.1, 1.0]
    assert all(0 < row["uvp"] < 100 and not row["converged"] for row in rows)


def test_ablations(quick):
    errors = by(quick("paper.ablations", "ablations"), "change", "uvp")
    assert errors["none"] < errors["cyclical='off'"]


def test_shapes_and_costs(quick, tmp_path):
    errors = by(quick("accuracy.solver_shapes", "shapes"), "method", "error")
    assert errors["mixture"] < 0.5 < min(errors["gaussian"], errors["location-scatter"])
    (power,) = json.loads((tmp_path / "costs.json").read_text())
    assert power["error"] < power["quadratic answer"] / 4


def test_race(quick):
    pytest.importorskip("ot")
    errors = by(quick("speed.solver_race", "race"), "solver", "uvp")
    assert errors["default"] < errors["POT"] / 10


@pytest.mark.skipif(sys.platform == "win32", reason="peak memory is read through `resource`")
def test_scaling(tmp_path):
    command = [sys.executable, "-m", "workflows.speed.solver_scaling", "--quick", "--out", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    memory = by(json.loads((tmp_path / "scaling.json").read_text()), "inputs", "MB over idle")
    assert memory[200] < 500
