"""Regressions' run folders are combined by what they say of themselves, or refused."""

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from tests.sites.studies import QUICK, pooled, schools, unlike_sites, whitened
from tests.support import cli, count_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")]


def runs(parts, formula, family, **options):
    options = QUICK | {"formula": formula, "family": family} | options
    return [cb.run(rows, out=name, **options) for name, rows in parts.items()]


def test_other_scalings_and_levels_are_converted_and_nothing_counts_twice():
    sites, formula = unlike_sites(), "y ~ scale(age) + g"
    runs(sites, formula, "poisson")
    done = cli("combine", "a", "b", "c/posterior.nc", "--out", "all", "--method", "gaussian")
    assert done.returncode == 0 and "Verdict: unverified" in done.stdout, done.stdout + done.stderr
    result, whole = cb.load("all"), pooled(sites, formula, "poisson")
    assert whitened(result, whole) < 0.3
    new = pd.DataFrame({"age": [20, 70], "g": ["p", "r"]})
    np.testing.assert_allclose(cb.predict(result, new)["mean"], cb.predict(whole, new)["mean"], rtol=0.02)
    for twice in (["all", "a"], ["pooled", "b"], ["a", "a"]):
        with pytest.raises(cb.InputError, match="same rows, which would count twice"):
            cb.combine(twice)
    first = cb.combine(["a", "b"], out="ab", tempering="none", positive="sigma", **QUICK)
    assert whitened(cb.combine([first, "c"], **QUICK), whole) < 0.3
    with pytest.raises(cb.InputError, match=r"scale\(age\) took other values .* mean different things"):
        cb.combine(["a", "b"], tempering="none", vars="beta")


def test_a_strong_prior_counts_once():
    rng = np.random.default_rng(0)
    parts = {name: pd.DataFrame({"x": (x := rng.normal(size=100)), "y": rng.normal(x, 2)}) for name in "abcd"}
    fits, whole = (
        runs(parts, "y ~ x", "gaussian", prior_scale=0.15),
        pooled(parts, "y ~ x", "gaussian", prior_scale=0.15),
    )
    result = cb.combine(fits, **QUICK)
    naive = cb.combine([fit.posterior for fit in fits], tempering="none", positive="sigma", **QUICK)
    assert whitened(result, whole) < 1 < 10 < whitened(naive, whole)
    assert result.posterior.posterior.sigma.min() > 0


def test_runs_that_mean_different_things_are_refused():
    parts = {
        name: count_table(300, seed).assign(y=lambda rows: rows.y.clip(0, 1))
        for seed, name in enumerate("ab")
    }
    cb.run(parts["a"], formula="y ~ poly(x, 2)", family="poisson", out="a", **QUICK)
    for match, options in {
        "different families, poisson and bernoulli": {"family": "bernoulli"},
        "different formulas": {"formula": "y ~ poly(x, 2) + offset(x)"},
        "different --prior-scale": {"prior_scale": 1},
        r"poly\(x, 2\) took other values .* cannot be converted exactly": {},
    }.items():
        model = {"formula": "y ~ poly(x, 2)", "family": "poisson"} | options
        cb.run(parts["b"], **model, out="b", force=True, **QUICK)
        with pytest.raises(cb.InputError, match=match):
            cb.combine(["a", "b"])


def test_a_slopes_scale_and_groups_in_two_runs():
    sites, formula = schools(), "y ~ x + (1 + x | school)"
    result, whole = cb.combine(runs(sites, formula, "gaussian"), **QUICK), pooled(sites, formula, "gaussian")
    ours, theirs = (one.posterior.posterior.sd_school for one in (result, whole))
    assert (
        np.abs(
            (ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw"))) / theirs.std(("chain", "draw"))
        ).max()
        < 0.3
    )
    rows = pd.concat(sites.values())[::50]
    np.testing.assert_allclose(cb.predict(result, rows)["mean"], cb.predict(whole, rows)["mean"], atol=0.08)
    runs({"later": schools(seed=1)["a"]}, formula, "gaussian")
    with pytest.raises(cb.InputError, match="30 levels of school in common"):
        cb.combine(["a", "later"])


def test_without_a_model_a_result_outside_the_shards_or_a_pile_at_a_bound_is_flagged():
    rng = np.random.default_rng(0)
    tilted = [
        rng.multivariate_normal([0, sign], [[1, 0.95 * sign], [0.95 * sign, 1]], 20_000) for sign in (-1, 1)
    ]
    result = cb.combine(
        [draws + np.array([0, 1.2 * sign]) for draws, sign in zip(tilted, (-1, 1), strict=True)],
        tempering="prior",
        **QUICK,
    )
    assert result.verdict == "warning" and any("outside every shard's own" in one for one in result.reasons)
    for mean, verdict in ((0, "failed"), (50, "unverified")):
        shards = [{"tau": np.abs(rng.normal(mean + shift, 1, 4_000))} for shift in (0, 0.5, 1)]
        result = cb.combine(shards, tempering="prior", positive="tau", **QUICK)
        assert result.verdict == verdict and any("piles up" in one for one in result.reasons) == (mean == 0)


def test_plain_draws_are_refused_beside_a_result_that_holds_them():
    rng = np.random.default_rng(0)
    shards = [{"mu": rng.normal(mean, 1, 1_000)} for mean in (0, 1, 0.5)]
    cb.combine(shards[:2], tempering="prior", out="both", **QUICK)
    with pytest.raises(cb.InputError, match="both already holds shard 2"):
        cb.combine(["both", shards[1]], tempering="prior")
    assert cb.combine(["both", shards[2]], tempering="prior", **QUICK).verdict == "unverified"
