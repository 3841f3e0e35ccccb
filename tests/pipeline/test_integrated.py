"""Whole runs of formulas whose groups are integrated out, and the guards on that."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import consensus_bary as cb
from consensus_bary.regression.integrated import nodes
from tests.support import MULTILEVEL_OPTIONS, grouped_table, long_matrix, matrix
from workflows.accuracy import known_multilevel

pytestmark = pytest.mark.slow
QUICK = {"method": "gaussian", "workers": 1, "out_draws": 4_000}


def first_formula(family):
    seeds = (seed for seed in range(0, 2_000, 2) if family in KIND_OF[known_multilevel.kind_of(seed)])
    return next(known for known in map(known_multilevel.problem, seeds) if known.family == family)


KIND_OF = {kind: [family.__name__ for family in own] for kind, own in known_multilevel.KINDS.items()}


def assert_right(known, result):
    errors = known.errors(known.draws(result.posterior.posterior))
    # Four standard errors, at a thousand effective draws.
    assert errors["mean error"] < 0.13 and errors["mass error"] < 0.06
    assert errors["sd error"] < 0.13 or any("extreme draws" in reason for reason in result.reasons)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("correlated_slopes", "closed form"),
        ("nested", "closed form"),
        ("within_between", "closed form"),
        ("binary", "quadrature"),
        ("student_outlier", "quadrature"),
    ],
)
@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_known_posteriors_with_their_effects(family, method):
    known = first_formula(family)
    result = cb.run(**known.arguments(Path()), **QUICK)
    assert result.metrics["groups"]["method"] == method and result.verdict != "failed"
    assert_right(known, result)


def test_a_group_with_two_peaks_is_named_and_left_to_chains(monkeypatch):
    """Either its effect is far out or its rows are, and a finer rule at one peak would see nothing."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), [4, *[6] * 39])
    effects = np.r_[6.5, rng.normal(0, 0.6, 39)]
    table = pd.DataFrame({"g": g, "y": effects[g] + 0.3 * rng.standard_t(3, len(g))})
    options = {"formula": "y ~ (1 | g)", "family": "student"} | QUICK
    with pytest.warns(cb.ConsensusBaryWarning):
        fit = cb.run(table, **options, finish="fit")
    assert fit.verdict == "failed" and "`r_g[0]` has a second peak" in fit.reasons[0]

    def stop(finisher, start):
        raise InterruptedError(finisher.model.grouped.obstacle)

    monkeypatch.setattr("consensus_bary.finish.finishers.finisher.Finisher.by_chains", stop)
    with pytest.raises(InterruptedError, match="has a second peak"):
        cb.run(table, **options)


def few_binary_rows():
    """Four rows in a group and a large scale: each integrand is a step, far from Gaussian."""
    rng, g = np.random.default_rng(0), np.arange(1_600) % 400
    table = pd.DataFrame({"g": g, "y": rng.binomial(1, expit(rng.normal(0, 3, 400)[g]))})
    return {"data": table, "formula": "y ~ (1 | g)", "family": "bernoulli"} | QUICK


def test_too_few_nodes_are_caught_though_the_weights_cannot_see_them(monkeypatch):
    right = cb.run(**few_binary_rows())
    groups = right.metrics["groups"]
    assert right.verdict == "ok" and groups["nodes"]["g"] > 9 and groups["quadrature_error"] < 0.05
    truth = matrix(right.posterior, "sd_g")

    monkeypatch.setattr("consensus_bary.regression.integrated.obstacles._MOST_NODES", 5)
    with pytest.warns(cb.ConsensusBaryWarning, match="quadrature with 5 nodes"):
        fit = cb.run(**few_binary_rows(), finish="fit", out="fit")
    assert (
        fit.verdict == "failed"
        and abs(matrix(fit.posterior, "sd_g").mean() - truth.mean()) > 0.2 * truth.std()
    )

    chains = cb.run(**few_binary_rows(), out="chains")
    assert (chains.verdict, chains.metrics["groups"]["method"]) == ("ok", "chains")
    assert abs(matrix(chains.posterior, "sd_g").mean() - truth.mean()) < 4 * (2 / 1_000) ** 0.5 * truth.std()


def test_a_rule_that_was_chosen_too_leniently_is_not_accepted(monkeypatch):
    monkeypatch.setattr(nodes, "_AIM", 0.4)
    groups = cb.run(**few_binary_rows()).metrics["groups"]
    assert groups["method"] == "chains" or groups["quadrature_error"] < 0.05


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_noise_that_is_tiny_beside_the_effects():
    rng, g = np.random.default_rng(0), np.arange(300) % 30
    for noise in (1e-4, 1e-8):
        table = pd.DataFrame({"g": g, "y": rng.normal(rng.normal(size=30)[g], noise)})
        result = cb.run(table, formula="y ~ (1 | g)", family="gaussian", **QUICK)
        within = np.sqrt(table.groupby("g").y.var().mean())
        assert matrix(result.posterior, "sigma").mean() == pytest.approx(within, rel=0.02)


def test_the_barycenter_and_the_fit_are_scored_against_the_full_data():
    rng, g = np.random.default_rng(0), np.arange(6_000) % 1_200
    table = pd.DataFrame({"g": g, "x": rng.normal(size=6_000)})
    table["y"] = rng.normal(0.5 * table.x + rng.normal(size=1_200)[g])
    options = {"formula": "y ~ x + (1 | g)", "family": "gaussian", "shards": 4, "out": "run", "workers": 1}
    fit = cb.run(table, **options, finish="fit", reference=True, out_draws=2_000)
    scores = fit.metrics["bw_uvp"]
    assert (fit.verdict, fit.metrics["finish"]) == ("ok", "fit")
    assert scores["posterior"]["whitened"] < 0.3 and scores["barycenter"]["whitened"] < 10

    with pytest.warns(cb.ConsensusBaryWarning, match="has group effects, so these draws are picked"):
        assert cb.redraw(fit, 10).posterior.r_g.shape == (1, 10, 1_200, 1)
    again = cb.redraw(fit, 2_000, seed=1, data=table)
    assert np.abs(matrix(again).mean(0) - matrix(fit.posterior).mean(0)).max() < 5 * (2 / 2_000) ** 0.5 * 0.45

    with warnings.catch_warnings(action="ignore"):
        plain = cb.run(table, **options, refine=False, out_draws=2_000)
    assert plain.verdict != "ok" or scores["barycenter"]["whitened"] < 2
    names = list(plain.barycenter.posterior)
    np.testing.assert_allclose(matrix(plain.posterior, *names), matrix(plain.barycenter, *names))
    assert plain.posterior.posterior.r_g.shape == (4, 500, 1_200, 1)


def test_new_chains_from_a_saved_run(multilevel_run):
    old, new = (
        matrix(multilevel_run.posterior),
        matrix(cb.redraw(multilevel_run, 4_000, data=grouped_table()[0])),
    )
    np.testing.assert_allclose((new.mean(0) - old.mean(0)) / old.std(0), 0, atol=4 * (2 / 1_000) ** 0.5)


@pytest.mark.parametrize(("spread", "groups"), [(600, 300), (1e6, 30)])
def test_stored_effects_are_as_precise_as_their_sum_with_the_intercept(spread, groups):
    """Each effect is as uncertain as the intercept, and their sum is known to a fraction of the noise."""
    rng, each, noise = np.random.default_rng(0), 3, 0.01
    table = pd.DataFrame({"g": np.repeat(np.arange(groups), each)})
    table["y"] = rng.normal(0, spread, groups)[table.g] + rng.normal(0, noise, len(table))
    result = cb.run(table, formula="y ~ (1 | g)", family="gaussian", **QUICK)
    saved = az.from_netcdf(result.path / "posterior.nc")["posterior"]
    means = matrix(result.posterior, "intercept") + saved["r_g"].to_numpy().reshape(-1, groups)
    errors = (means - table.groupby("g").y.mean().to_numpy()) / matrix(result.posterior, "sigma")
    assert errors.std() * np.sqrt(each) == pytest.approx(1, abs=4 / np.sqrt(2 * errors.size))


@pytest.mark.parametrize("count", [11, 402])
@pytest.mark.parametrize("finish", ["fit", "exact"])
@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_any_number_of_draws(count, finish):
    table = grouped_table()[0]
    result = cb.run(table, **MULTILEVEL_OPTIONS | {"out_draws": count, "finish": finish}, workers=1)
    assert result.posterior.posterior.r_site.shape == (1, count, 40, 1)
    assert finish == "fit" or result.verdict == "ok"
    assert cb.predict(result, table, progress=False)["mean"].notna().all()


RIGHT_VALUES = {  # lme4 1.1-31: coefficients with their standard errors, and scales
    "rwm5yr": (
        "docvis ~ I(age - 44) + female + (1 | id)",
        "poisson",
        [(0.2650, 0.0250), (0.02180, 0.00131), (0.4383, 0.0339)],
        {"sd_id": [1.19]},
    ),
    "egsingle": (
        "math ~ year + (1 + year | childid) + (1 | schoolid)",
        "gaussian",
        [(-0.7931, 0.0561), (0.74716, 0.00636)],
        {"sd_childid": [0.805, 0.147], "sd_schoolid": [0.392], "sigma": [0.549]},
    ),
    "Hsb82": (
        "mAch ~ ses + sx + (1 + ses | school)",
        "gaussian",
        [(12.103, 0.200), (2.361, 0.116), (1.178, 0.165)],
        {"sd_school": [2.12, 0.46], "sigma": [6.05]},
    ),
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian", [(251.4, 6.8), (10.47, 1.55)], {}),
}


@pytest.mark.parametrize("name", long_matrix(RIGHT_VALUES, always=["Hsb82", "sleepstudy"]))
def test_public_tables_agree_with_lme4(name, corpus):
    formula, family, coefficients, scales = RIGHT_VALUES[name]
    result = cb.run(corpus / "multilevel" / f"{name}.csv", formula=formula, family=family, **QUICK)
    assert result.verdict == "ok" and result.metrics["groups"]["method"] != "chains"
    estimates, errors = np.transpose(coefficients)
    assert np.abs((matrix(result.posterior, "intercept", "beta").mean(0) - estimates) / errors).max() < 0.3
    for variable, expected in scales.items():
        np.testing.assert_allclose(matrix(result.posterior, variable).mean(0), expected, rtol=0.1)
