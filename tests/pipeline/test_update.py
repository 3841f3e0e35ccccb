"""Rows that are added to a finished fit, against a run on all of them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import consensus_bary as cb
from tests.sites.studies import QUICK, pooled, schools, unlike_sites, whitened
from tests.support import cli, count_table, matrix
from workflows.accuracy.known_updates import UpdateProblem

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")]
FORMATS = Path(__file__).parents[1] / "output" / "formats"


def updated(parts, formula, family, **options):
    first, *later = parts.values()
    result = cb.run(first, formula=formula, family=family, out="0", **QUICK | options)
    for number, rows in enumerate(later, start=1):
        result = cb.update(result, rows, out=str(number), **QUICK)
    return result


def test_updates_reach_the_pooled_posterior_and_refuse_rows_that_they_have_seen():
    parts = {k: count_table(500, seed=k) for k in range(3)}
    result, whole = updated(parts, "y ~ x + g", "poisson"), pooled(parts, "y ~ x + g", "poisson")
    assert result.verdict == "ok" and whitened(result, whole) < 0.05
    new = count_table(5, seed=9)
    np.testing.assert_allclose(cb.predict(result, new)["mean"], cb.predict(whole, new)["mean"], rtol=0.005)
    assert cb.loo(result, pd.concat(parts.values())).n_data_points == 1_500
    parts[1].to_csv("again.csv")
    for seen in (parts[0].sample(frac=1), "again.csv", pd.concat([parts[2], count_table(800, seed=7)])):
        with pytest.raises(cb.InputError, match="same rows, which would count twice"):
            cb.update(result, seen)
    with pytest.raises(cb.InputError, match="would replace this command's input"):
        cb.update("2", new, out="2", force=True)
    count_table(200, seed=8).to_csv("new.csv")
    done = cli("update", "2", "new.csv", "--method", "gaussian")
    assert done.returncode == 0 and "Verdict: ok" in done.stdout, done.stderr
    assert "consensus-bary update 2 new.csv" in Path("runs/2-update/report.html").read_text()


def test_rows_of_few_distinct_values_are_not_taken_for_the_same():
    parts = {k: count_table(1_000, seed=k).assign(x=lambda rows: rows.x.round()) for k in range(2)}
    assert updated(parts, "y ~ x + g", "poisson").verdict == "ok"


def test_new_rows_are_encoded_as_the_old_were_and_a_new_level_starts_from_its_prior():
    sites = unlike_sites(600)
    parts = {"c": sites["c"], "b": sites["b"]}
    result = updated(parts, "y ~ scale(age) + g", "poisson")
    mean, sd = sites["c"].age.mean(), sites["c"].age.std()
    whole = pooled(parts, f"y ~ I((age - {mean}) / {sd}) + g", "poisson")
    assert result.posterior.posterior.coef.values.tolist() == ["scale(age)", "g[T.q]", "g[T.r]"]
    ours, theirs = (matrix(one.posterior) for one in (result, whole))
    assert cb.bw_uvp(ours, theirs, whitened=True) < 0.3
    assert any("g is 'r'" in note for note in result.metrics["warnings"])
    cb.run(sites["c"], formula="y ~ C(g, Sum)", family="poisson", out="sums", **QUICK)
    with pytest.raises(cb.InputError, match="is 'r', which the model was not fitted to"):
        cb.update("sums", sites["b"])


def test_drift_beyond_what_was_measured_fails():
    parts = {k: count_table(500, seed=k) for k in range(2)}
    parts[1]["y"] *= 12
    result = updated(parts, "y ~ x", "poisson")
    assert result.verdict == "failed" and any("never checked so far out" in one for one in result.reasons)


def two_mode_groups(name, groups, size, spread, rng):
    """The slope is 1 within groups and 6 between them, and either can explain the rows."""
    g = np.repeat(np.arange(groups), size)
    means = rng.normal(size=groups)[g]
    x = means + rng.normal(0, spread, len(g))
    return pd.DataFrame({"g": name + g.astype(str), "x": x, "y": rng.normal(x + 5 * means)})


@pytest.mark.parametrize("has_sums", [True, False])
def test_a_low_mode_that_all_the_rows_prefer_is_found_from_sums_or_else_fails(has_sums):
    rng = np.random.default_rng(0)
    parts = {"a": two_mode_groups("a", 300, 3, 0.27, rng), "b": two_mode_groups("b", 300, 4, 0.45, rng)}
    formula = "y ~ x + (1 | g)" if has_sums else "y ~ x + (0 + z | g)"
    result = updated(
        {k: rows.assign(z=rng.normal(1, 0.01, len(rows))) for k, rows in parts.items()}, formula, "gaussian"
    )
    assert cb.load("0").posterior.posterior.beta.mean() > 4
    if has_sums:
        known = UpdateProblem("gaussian", 0.0, list(parts.values()))
        errors = known.errors(known.draws(result.posterior.posterior))
        assert result.verdict == "ok" and max(errors.values()) < 0.1 and known.moments[0][1] < 2
    else:
        # So far out, a polynomial may lie above the density or below it, and each has its own guard.
        assert result.verdict == "failed"
        assert any("second mode" in one or "never checked so far out" in one for one in result.reasons)


@pytest.mark.release
def test_a_long_series_of_rare_events_ends_right():
    rng = np.random.default_rng(0)
    parts = {}
    for number, rate in enumerate(np.linspace(0.012, 0.04, 5)):
        x = rng.normal(size=300)
        parts[number] = pd.DataFrame({"x": x, "y": rng.poisson(rate * np.exp(x / 2))})
    result = updated(parts, "y ~ x", "poisson")
    known = UpdateProblem("poisson", 0.0, list(parts.values()))
    errors = known.errors(known.draws(result.posterior.posterior))
    assert result.verdict == "ok" and max(errors.values()) < 0.1


@pytest.mark.parametrize("events", [0, 12])
def test_a_skewed_fit_is_carried(events):
    """A level has had no event. More of the same keeps its long tail, and a run of events meets its cliff."""
    rng, parts = np.random.default_rng(0), {}
    for k in range(2):
        x, rare = rng.normal(size=400), np.arange(400) < 40
        y = np.where(rare, np.arange(400) < k * events, rng.binomial(1, expit(x - 1)))
        parts[k] = pd.DataFrame({"x": x, "rare": rare * 1, "y": y})
    result = updated(parts, "y ~ x + rare", "bernoulli")
    error = whitened(result, pooled(parts, "y ~ x + rare", "bernoulli"))
    assert result.verdict == "ok" and error < 1


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + (1 + x | school)", "gaussian"), ("I(y > 0) ~ x + (1 | school)", "bernoulli")],
)
def test_new_groups_are_added_and_known_ones_refused(formula, family):
    parts = schools(count=60)
    del parts["c"]
    result, whole = updated(parts, formula, family), pooled(parts, formula, family)
    assert result.verdict == "ok" and whitened(result, whole) < 1
    ours = result.posterior.posterior.r_school
    truth = whole.posterior.posterior.r_school.sel(school_level=ours.school_level)
    sd = truth.std(("chain", "draw"))
    assert ours.shape[2] == 120 and np.abs((ours - truth).mean(("chain", "draw")) / sd).max() < 0.2
    np.testing.assert_allclose(ours.std(("chain", "draw")), sd, rtol=0.12)
    rows = parts["a"].head(20)
    np.testing.assert_allclose(cb.predict(result, rows)["mean"], cb.predict(whole, rows)["mean"], atol=0.05)
    later = schools(seed=1)["c"]
    later.loc[0, "school"] = "school-a3"
    with pytest.raises(cb.InputError, match=r"1 group of school .* already knows \(school-a3\)"):
        cb.update(result, later)


def test_crossed_groups_that_are_all_new():
    """Their scales are known well enough that the coefficients' precisions just add up."""
    rng, parts = np.random.default_rng(0), {}
    for name in "ab":
        g, k, x = np.arange(600) % 40, rng.integers(30, size=600), rng.normal(size=600)
        y = rng.normal(x + rng.normal(size=40)[g] + rng.normal(size=30)[k])
        parts[name] = pd.DataFrame({"g": name + g.astype(str), "k": name + k.astype(str), "x": x, "y": y})
    options = {"formula": "y ~ x + (1 | g) + (1 | k)", "family": "gaussian", "out_draws": 4_000} | QUICK
    first, second = (cb.run(rows, out=name, **options) for name, rows in parts.items())
    result = cb.update(first, parts["b"], out_draws=4_000, **QUICK)
    assert result.verdict == "ok" and result.metrics["groups"]["factors"] == {"g": 80, "k": 60}
    ours, *own = (matrix(one.posterior, "beta") for one in (result, first, second))
    precisions = [1 / draws.var() for draws in own]
    assert ours.std() == pytest.approx(sum(precisions) ** -0.5, rel=0.08)
    assert (
        abs(ours.mean() - np.average([draws.mean() for draws in own], weights=precisions)) < 0.3 * ours.std()
    )


def test_an_ordered_outcome_and_a_folder_of_files():
    rng, parts = np.random.default_rng(0), {k: count_table(600, seed=k) for k in range(2)}
    for rows in parts.values():
        rows["y"] = np.digitize(rng.logistic(rows.x), [-1, 0, 1.5])
    Path("new").mkdir()
    for k in range(2):
        parts[1][k::2].to_parquet(f"new/{k}.parquet")
    first = cb.run(parts[0], formula="y ~ x + g", family="ordinal", **QUICK)
    assert whitened(cb.update(first, "new", **QUICK), pooled(parts, "y ~ x + g", "ordinal")) < 0.3


def test_an_older_releases_folder_and_a_failed_one():
    shutil.copytree(FORMATS / "v2", ".", dirs_exist_ok=True)
    old = pd.read_csv("table.csv")
    with pytest.raises(cb.InputError, match="the same rows"):
        cb.update("table", old)
    with pytest.raises(cb.InputError, match="has no formula"):
        cb.update("exact", old)
    with pytest.raises(cb.InputError, match="about 1,000 of the same rows"):
        cb.update("table", old[::-1][1:])
    Path("table.csv").unlink()
    before, after = (
        matrix(one.posterior) for one in (cb.load("table"), cb.update("table", old[::-1][1:], **QUICK))
    )
    # Nearly the same rows again, which that release kept nothing to notice by: they halve the variance.
    np.testing.assert_allclose(after.var(0), before.var(0) / 2, rtol=0.25)
    cb.run(
        count_table().assign(y=lambda rows: rows.y**3),
        formula="y ~ x",
        family="poisson",
        refine=False,
        out="bad",
        **QUICK,
    )
    with pytest.raises(cb.InputError, match="is `failed`, so nothing can be built on it"):
        cb.update("bad", count_table(seed=1))
