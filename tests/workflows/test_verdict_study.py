import itertools
import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import stanli
import xarray as xr
from scipy import stats

import consensus_bary as cb
from workflows import harness
from workflows.accuracy import verdicts
from workflows.accuracy.known_answers import KINDS, kind_of, problem
from workflows.accuracy.known_answers.laws import axis, quadrature

FAMILIES = [(kind, family.__name__) for kind, families in KINDS.items() for family in families]
made = cache(problem)


def first_of(kind, family):
    problems = (made(seed) for seed in itertools.count() if kind_of(seed) == kind)
    return next(known for known in problems if known.family == family)


def is_right(known, points):
    return all(error < verdicts.LIMITS[name] for name, error in known.errors(points).items())


def unconstrained(known, points):
    """Stan's own coordinates, and the log Jacobian that it adds."""
    edge, theta = np.hsplit(points, [known.shape.bounded])
    upper = np.log1p(-edge) if known.family == "chances" else 0
    return np.hstack([np.log(edge) - upper, theta]), (np.log(edge) + upper).sum(1)


@pytest.mark.parametrize(("kind", "family"), FAMILIES)
def test_the_stan_program_has_the_known_density(kind, family):
    known = first_of(kind, family)
    data = json.dumps(known.data | {"likelihood_power": 1}, default=lambda values: values.tolist())
    stan = stanli.Model(stan_file=str(known.options["model"]), data=data)
    points = known.draw(200, np.random.default_rng(0))
    free, jacobian = unconstrained(known, points)
    values = np.array([stan.log_prob_grad(point)[0] for point in free])
    assert np.ptp(values - jacobian - known.log_density(points)) < 1e-5


@pytest.mark.parametrize(("kind", "family"), FAMILIES)
def test_exact_draws_are_right_and_shifted_or_narrowed_ones_are_not(kind, family):
    known = first_of(kind, family)
    points = known.draw(10_000, np.random.default_rng(0))
    assert is_right(known, points)
    assert not is_right(known, points + 0.25 * known.sd * np.eye(len(known.sd))[-1])
    assert not is_right(known, known.mean + 0.8 * (points - known.mean))


def test_rotation_does_not_hide_an_error_in_the_shape():
    known = first_of("skew", "rare_counts")
    points = known.draw(10_000, np.random.default_rng(0))
    points += 0.25 * np.sqrt(known.laws[0].cov.item()) * known.mix[:, 0]
    assert np.abs((points.mean(0) - known.mean) / known.sd).max() < 0.2
    assert not is_right(known, points)


def test_a_lost_mode_is_an_error_of_its_mass():
    known = first_of("modes", "mirrored")
    points = known.draw(10_000, np.random.default_rng(0))
    errors = known.errors(points[known.mode_of(points) == 0])
    assert errors["mass error"] == pytest.approx(known.masses[1])


@pytest.mark.parametrize(("exact", "reach"), [(stats.t(3.5), 1e5), (stats.loggamma(0.5), 100)])
def test_quadrature_agrees_with_closed_forms(exact, reach):
    law = quadrature(exact.logpdf, axis(0, 1, reach))
    assert (law.mean.item(), law.cov.item()) == pytest.approx(exact.stats(), abs=1e-5)


@pytest.mark.parametrize("grid", [axis(0, 1, 30), axis(0, 100, 1e5, 201)], ids=["short", "sparse"])
def test_quadrature_that_has_not_converged_is_refused(grid):
    with pytest.raises(ArithmeticError, match="not converged"):
        quadrature(stats.t(3.5).logpdf, grid)


def test_the_problems_converge_and_span_the_sizes():
    problems = [made(seed) for seed in range(72)]
    dimensions, sds = [known.data["D"] for known in problems], np.hstack([known.sd for known in problems])
    assert (min(dimensions), max(dimensions)) == (2, 20)
    assert sds.max() / sds.min() > 1_000
    assert {len(known.masses) for known in problems} == {1, 2, 3}
    assert np.array_equal(problem(7).data["y"], problems[7].data["y"])


def saved_rows():
    return harness.cache_folder(Path("out")) / "flat.csv"


@pytest.fixture
def asked(monkeypatch):
    """The seeds and options of the runs, which are scripted: each has a verdict, and an error in sds."""
    scripted = {0: ("ok", 0), 1: ("ok", 1), 2: ("warning", 0), 3: ("failed", 1), 5: ("ok", np.nan)}
    asked = []

    def run(data, seed, **options):
        asked.append((seed, options.get("finish"), options.get("refine")))
        if seed not in scripted:
            raise cb.RunError("Two\nlines, and a comma.")
        known, (verdict, shift) = made(seed), scripted[seed]
        points = known.draw(8_000, np.random.default_rng(0)) + shift * known.sd
        chains = xr.Dataset({"theta": (("chain", "draw", "index"), points.reshape(4, 2_000, -1))})
        metrics = {"finish": "exact"} if seed else {}
        posterior = SimpleNamespace(posterior=chains)
        return SimpleNamespace(posterior=posterior, verdict=verdict, reasons=[], metrics=metrics)

    monkeypatch.setattr(cb, "run", run)
    return asked


def test_the_study_counts_each_outcome_and_resumes(asked, capsys):
    verdicts.main(["--seeds", "0", "2", "--out", "out"])
    verdicts.main(["--seeds", "0", "6", "--out", "out"])
    assert asked == [(seed, None, None) for seed in range(6)]
    figures = verdicts.summary(pd.read_csv(saved_rows())).loc["all"]
    assert figures[["problems", "ok", "raised", "right", "right but flagged"]].tolist() == [6, 3, 1, 2, 1]
    assert figures[["wrong", "caught", "wrong ok"]].tolist() == [3, 1, 2]
    assert figures["exact %"] == pytest.approx(200 / 3)
    assert "The worst ok: seed 5" in capsys.readouterr().out


def test_each_setting_is_run_and_summarised_on_its_own(asked, capsys):
    verdicts.main(["--quick", "--out", "out"])
    verdicts.main(["--quick", "--settings", "default", "fit", "no-refine", "--out", "out"])
    capsys.readouterr()
    verdicts.main(["--summarise", str(saved_rows())])
    assert asked == [(0, None, None), (0, "fit", None), (0, None, False)]
    totals = [line.split()[1] for line in capsys.readouterr().out.splitlines() if line.startswith("all")]
    assert totals == ["1", "1", "1"]


def test_the_rows_of_other_code_are_not_reused(asked, monkeypatch):
    verdicts.main(["--quick", "--out", "out"])
    monkeypatch.setattr(harness, "code_version", lambda: "edited")
    verdicts.main(["--quick", "--out", "out"])
    assert len(asked) == 2


def test_the_version_follows_the_sources_and_not_their_bytecode(tmp_path):
    def after_writing(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return harness.code_version([tmp_path])

    versions = [after_writing(*file) for file in [("a/b.py", "1"), ("a/b.py", "2"), ("a/c.stan", "")]]
    assert len(set(versions)) == 3
    assert after_writing("a/__pycache__/b.pyc", "3") == versions[-1]
    assert all(folder.is_dir() for folder in harness.SOURCES)


@pytest.mark.release
def test_an_easy_problem_ends_ok_and_right():
    verdicts.main(["--quick", "--out", "out"])
    (run,) = verdicts.scored(pd.read_csv(saved_rows())).itertuples()
    assert (run.kind, run.verdict, run.right) == ("easy", "ok", True)
