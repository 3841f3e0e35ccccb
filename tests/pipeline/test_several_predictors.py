"""Whole runs and studies of regressions with several predictors, a hurdle or censoring."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import softmax
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP
from typer.testing import CliRunner

import consensus_bary as cb
from consensus_bary.cli import app
from tests.any_arviz import scores
from tests.oracles import converged
from tests.regression.laws import Case
from tests.sites import studies
from tests.support import long_matrix

pytestmark = pytest.mark.slow
QUICK = {"method": "gaussian", "progress": False, "workers": 1}
KINDS = [
    Case("gaussian", ("sigma",)),
    Case("categorical"),
    Case("hurdle-gamma", ("zi",)),
    Case("weibull", is_censored=True),
]


def assert_near(draws, estimates, errors):
    """A weak prior's posterior, to a maximum likelihood fit."""
    np.testing.assert_allclose((draws.mean(0) - estimates) / errors, 0, atol=0.3)
    np.testing.assert_allclose(draws.std(0) / errors, 1, atol=0.1)


def coefficients(result, prefix=""):
    posterior = result.posterior.posterior.isel(chain=0)
    return np.hstack([posterior[f"{prefix}intercept"].values[:, None], posterior[f"{prefix}beta"].values])


def test_categorical_agrees_with_mnlogit_on_the_1996_election_study():
    table = sm.datasets.anes96.load_pandas().data
    fit = converged(sm.MNLogit.from_formula("PID ~ selfLR + age + educ", table).fit(disp=False))
    result = cb.run(table, formula="PID ~ selfLR + age + educ", family="categorical", prior_scale=10, **QUICK)
    assert result.verdict == "ok"
    assert list(result.posterior.posterior.outcome) == [1, 2, 3, 4, 5, 6]
    assert_near(coefficients(result), fit.params.to_numpy(), fit.bse.to_numpy())
    shares = [f"p({level})" for level in range(7)]
    predicted = cb.predict(result, table, progress=False)
    np.testing.assert_allclose(predicted[shares], fit.predict(table), atol=0.02)
    assert predicted["p(6)"].between(predicted["p(6)_lower"], predicted["p(6)_upper"]).all()
    averages = cb.average(result, table, at={"selfLR": [3, 5]}, progress=False)
    expected = [fit.predict(table.assign(selfLR=value)).mean() for value in (3, 5)]
    np.testing.assert_allclose(averages[shares], expected, atol=0.005)
    assert averages["p(6)_diff_lower"][1] < expected[1][6] - expected[0][6] < averages["p(6)_diff_upper"][1]
    means = cb.predict(result, table[:5], draws=500, progress=False).predictions["mean"]
    assert means.dims == ("chain", "draw", "row", "outcome")
    np.testing.assert_allclose(means.mean(("chain", "draw")), fit.predict(table[:5]), atol=0.02)
    assert None not in result.figures().values()


def test_a_hurdle_agrees_with_statsmodels_on_the_rand_health_study():
    table = sm.datasets.randhie.load_pandas().data[:2_000]
    result = cb.run(
        table, formula=["mdvis ~ lncoins + disea", "zi ~ lncoins"], family="hurdle-negbin", **QUICK
    )
    zeros = converged(sm.Logit(table.mdvis == 0, sm.add_constant(table.lncoins)).fit(disp=False))
    x = sm.add_constant(table[["lncoins", "disea"]])
    # From its own start, the gradient's rounding decides whether statsmodels reaches the top.
    model = TruncatedLFNegativeBinomialP(table.mdvis, x)
    start = [np.log(table.mdvis.mean()), 0, 0, 1]
    near = model.fit(start, method="nm", maxiter=2_000, disp=False)
    counts = converged(model.fit(near.params, method="newton", disp=False))
    assert result.verdict == "ok"
    assert_near(coefficients(result, "zi_"), zeros.params.to_numpy(), zeros.bse.to_numpy())
    draws = np.c_[coefficients(result), 1 / result.posterior.posterior.phi[0]]
    assert_near(draws, counts.params.to_numpy(), counts.bse.to_numpy())


def test_the_command_takes_two_formulas_and_says_how_many_events_it_read():
    table = Case("weibull").simulate(300).eval("status = 1 + (y < 5)").assign(y=lambda t: t.y.clip(upper=5))
    table.to_csv("times.csv")
    words = [
        "run",
        "times.csv",
        "--formula",
        "Surv(y, status) ~ x",
        "--formula",
        "shape ~ z",
        "--family",
        "weibull",
    ]
    done = CliRunner().invoke(app, [*words, "--method", "gaussian", "--out", "run", "--workers", "1"])
    events = (table.status == 2).sum()
    assert (
        f"{events} of 300 rows were read as events, and the others as censored: {300 - events} on the right"
        in done.stdout
    )
    result = cb.load("run")
    assert result.metrics["censoring"] == {"events": events, "left": 0, "right": 300 - events, "interval": 0}
    assert result.figures()["survival"] is not None
    assert "were read as events" in (result.path / "report.html").read_text()
    assert cb.to_arviz(result).constant_data.y.sum() == events


def with_groups(case, rows=360, groups=24):
    rng, table = np.random.default_rng(3), case.simulate(rows)
    table["g"] = rng.integers(groups, size=rows)
    table["o"] -= rng.normal(0, 0.6, groups)[table.g]  # so they have effects
    return table.assign(w=1 + (table.w > 2))


@pytest.mark.parametrize("case", long_matrix(KINDS[1:], always=["hurdle-gamma zi"]), ids=str)
def test_groups_a_parquet_folder_and_a_study_give_the_same_posterior_as_chains(case, tmp_path, monkeypatch):
    table, formula = with_groups(case), case.formula(" + (1 | g)")
    options = {"weights": "w", "prior": {"x": "normal(0.3, 0.1)"}, "out_draws": 2_000}
    sites = {name: table[table.g % 2 == k] for k, name in enumerate("ab")}
    (tmp_path / "rows").mkdir()
    for name, rows in sites.items():
        rows.to_parquet(tmp_path / "rows" / f"{name}.parquet")
    monkeypatch.setattr(
        "consensus_bary.regression.integrated.finisher._FEW_ROWS", 0
    )  # or chains may be cheaper
    integrated = cb.run(tmp_path / "rows", formula=formula, **case.options, **options, **QUICK)
    assert (integrated.verdict, integrated.metrics["groups"]["method"]) == ("ok", "quadrature")
    study = studies.study(sites, formula, case.name, **options)
    assert study.verdict == "ok"
    monkeypatch.setattr("consensus_bary.regression.loading.build.obstacle", lambda *_: "a test asks")
    chains = cb.run(table, formula=formula, **case.options, **options, **QUICK, out="chains")
    assert (chains.verdict, chains.metrics["groups"]["method"]) == ("ok", "chains")
    assert max(studies.whitened(result, chains) for result in (integrated, study)) < 1.5
    assert study.metrics.get("censoring") == chains.metrics.get("censoring")
    first, second = (scores(cb.loo(result, table, progress=False)).elpd for result in (integrated, chains))
    assert abs(first - second) < 1.5
    new = cb.predict(study, table[:50], groups="new", progress=False) - cb.predict(
        chains, table[:50], groups="new", progress=False
    )
    assert new.iloc[:, 0].abs().median() < 0.1


@pytest.mark.parametrize("case", KINDS[:2], ids=str)
def test_an_update_and_two_runs_combined_are_near_one_run_on_all_the_rows(case):
    table = case.simulate(3_000).assign(
        f=lambda t: np.where((t.g == 0) & (t.index >= 2_000), "late", np.where(t.g < 3, "a", "b"))
    )
    formula = [f"{one} + f" for one in case.formula()]

    def run(rows, out):
        return cb.run(rows, formula=formula, **case.options, **QUICK, out=out)

    whole, first, second = run(table, "whole"), run(table[:2_000], "first"), run(table[2_000:], "second")
    with warnings.catch_warnings(action="ignore", category=cb.ConsensusBaryWarning):
        updated = cb.update(first, table[2_000:], out="updated", **QUICK)
    assert studies.whitened(updated, whole) < 0.5
    assert studies.whitened(cb.combine([first, second], **QUICK), whole) < 0.5


def test_one_mean_for_groups_that_disagree_has_a_mode_at_each():
    """The Behrens–Fisher problem. Each group in turn is precise, and the others' sigmas cover the gap."""
    noise = stats.norm.ppf((np.arange(12) + 0.5) / 12)
    table = pd.DataFrame(
        {"g": np.repeat(list("abc"), 12), "y": np.r_[0.05 * noise, 1 + 0.05 * noise, 2 + 0.023 * noise]}
    )
    prior = {"sigma_beta": "normal(0, 3)", "intercept": "normal(1, 5)"}
    result = cb.run(table, formula=["y ~ 1", "sigma ~ 0 + g"], family="gaussian", prior=prior, **QUICK)
    means, log_sds = np.linspace(-1, 3, 4_001), np.linspace(-7, 3, 400)
    logs = stats.norm.logpdf(means, 1, 5)
    for _, y in table.groupby("g").y:
        squares = ((y.to_numpy() - means[:, None]) ** 2).sum(1, keepdims=True)
        own = np.exp(-12 * log_sds - squares / 2 * np.exp(-2 * log_sds) - log_sds**2 / 18)
        logs += np.log(own.sum(1))
    expected = np.bincount(means.round().clip(0, 2).astype(int), softmax(logs))
    assert np.sort(expected)[1] > 0.2
    drawn = result.posterior.posterior.intercept.values.ravel().round().clip(0, 2).astype(int)
    np.testing.assert_allclose(np.bincount(drawn, minlength=3) / len(drawn), expected, atol=0.06)


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("spreads", [(0.002, 0.002), (0.05, 0.05, 0.023)])
def test_a_study_of_such_groups_is_refused_or_names_the_other_mode(spreads):
    """Each site alone has one mode. Pooled, the last two have about half of the mass each."""
    noise = stats.norm.ppf((np.arange(12) + 0.5) / 12)
    sites = {f"s{k}": pd.DataFrame({"y": k + spread * noise}) for k, spread in enumerate(spreads)}
    priors = {"sigma_beta": "normal(0, 30)", "sigma_intercept": "normal(0, 30)"}
    arguments = sites, ["y ~ 1", "sigma ~ site"], "gaussian"
    if len(sites) == 2:  # The other mode is so far from a site's rows that it may not answer there.
        with pytest.raises(cb.InputError, match="a few rows would carry"):
            studies.study(*arguments, allow_small=True, prior=priors)
        return
    study = studies.study(*arguments, allow_small=True, prior=priors)
    assert study.verdict == "failed" and "second mode along `sigma_beta" in study.reasons[0]


def test_sites_that_code_their_events_apart_are_refused():
    table = Case("weibull").simulate(60)
    sites = {"a": table[:30].assign(e=np.arange(30) % 2), "b": table[30:].assign(e=1 + np.arange(30) % 2)}
    with pytest.raises(cb.InputError, match="site a codes its events as 0/1, and b as 1/2"):
        studies.study(sites, "Surv(y, e) ~ x", "weibull")


def test_a_site_may_lack_the_reference_class():
    table = Case("categorical").simulate(900).assign(y=lambda t: t.y.map({1: "car", 2: "rail", 3: "walk"}))
    sites = {"a": table[:300].query("y != 'car'"), "b": table[300:]}
    with warnings.catch_warnings(action="ignore", category=cb.ConsensusBaryWarning):
        study = studies.study(sites, "y ~ x", "categorical")
    assert study.verdict == "ok"
    assert studies.whitened(study, studies.pooled(sites, "y ~ x", "categorical")) < 0.3
