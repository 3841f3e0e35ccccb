"""`combine` with a model asks whether the shards estimate the same things."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import stanli

import consensus_bary as cb
from consensus_bary.merge.heterogeneity import chance_ratio, scatter_ratios

HEAD = "data { int N, J; array[N] int g; vector[N] y; real likelihood_power; } "
LIKELIHOOD = "target += likelihood_power * normal_lpdf(y | a[g], sigma);"
PRIOR = "normal_lpdf(mu | 0, 5) + normal_lpdf(tau | 1, 0.3) + exponential_lpdf(sigma | 1)"
FORMS = {
    "centred": HEAD
    + "parameters { real mu; real<lower=0> tau, sigma; vector[J] a; }"
    + f"model {{ target += SHARE * ({PRIOR} + normal_lpdf(a | mu, tau)); {LIKELIHOOD} }}",
    "non-centred": HEAD
    + "parameters { real mu; real<lower=0> tau, sigma; vector[J] z; }"
    + "transformed parameters { vector[J] a = mu + tau * z; }"
    + f"model {{ target += SHARE * ({PRIOR} + std_normal_lpdf(z)); {LIKELIHOOD} }}",
}
COUNTS = """data { int N, J; array[N] int g, y; real likelihood_power; } parameters { vector[J] a; }
    model { a ~ normal(0, 10); target += likelihood_power * poisson_log_lpmf(y | a[g]); }"""


def sites(groups, shared, rows=20, seed=0):
    """Each site has so many of ten groups. The noise has a standard deviation of one."""
    rng, parts = np.random.default_rng(seed), []
    effects = rng.normal(0, 1.2, (len(groups), 10))
    for site, count in enumerate(groups):
        g = np.repeat(np.arange(count), rows)
        parts.append({"N": len(g), "J": 10, "g": g + 1, "y": rng.normal(effects[0 if shared else site, g])})
    return parts


def joined(parts):
    rows = {name: np.concatenate([part[name] for part in parts]) for name in "gy"}
    return parts[0] | rows | {"N": len(rows["y"])}


def combined(source, parts, tempering, data=None, **options):
    Path("m.stan").write_text(source.replace("SHARE", "1"))
    share, shards = 1 / len(parts) if tempering == "prior" else 1, []
    for seed, part in enumerate(parts):
        power = joined(parts)["N"] / part["N"] if tempering == "likelihood" else 1
        model = stanli.Model(
            stan_code=source.replace("SHARE", str(share)), data=part | {"likelihood_power": power}
        )
        fit = model.sample(chains=2, parallel_chains=1, seed=seed, warmup=300, samples=600, refresh=0)
        shards.append(fit)
    options |= {"method": "gaussian", "workers": 1, "out_draws": 2_000}
    with warnings.catch_warnings(action="ignore"):
        return cb.combine(shards, tempering=tempering, model="m.stan", data=data or parts, **options)


CASES = [
    ("centred", (10, 10, 10), "none"),
    ("non-centred", (10, 6), "likelihood"),
    ("centred", (4, 10), "prior"),
]


QUESTION = "Are the numbers in `g` shared, or local to each shard?"


@pytest.mark.slow
def test_sites_that_number_their_own_groups_are_asked_about():
    result = combined(FORMS["centred"], sites((10, 10, 10), shared=False), "none")
    assert result.verdict == "warning"
    assert QUESTION in result.reasons[0]
    found = re.search(r"`sigma` is (\S+) in the result, and (\S+) to (\S+) in", result.reasons[0])
    assert float(found[1]) > 1.2
    assert [float(found[2]), float(found[3])] == pytest.approx([1, 1], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "groups", "tempering"), CASES[1:])
def test_two_unequal_sites_are_enough(form, groups, tempering):
    result = combined(FORMS[form], sites(groups, shared=False), tempering, finish="fit")
    assert any(QUESTION in reason for reason in result.reasons)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "groups", "tempering"), CASES)
def test_shared_groups_are_ok(form, groups, tempering):
    result = combined(FORMS[form], sites(groups, shared=True), tempering)
    assert result.verdict == "ok"
    assert not result.metrics["warnings"]


@pytest.mark.slow
def test_rows_that_the_user_joined_are_asked_about_too():
    parts = sites((10, 10), shared=False)
    result = combined(FORMS["non-centred"], parts, "none", joined(parts), finish="fit")
    assert any(QUESTION in reason for reason in result.reasons)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_overdispersion_excuses_distant_shards_but_not_local_groups(shared):
    parts, rng = sites((10, 10, 10), shared, rows=50), np.random.default_rng(1)
    parts = [part | {"y": rng.poisson(100 * np.exp(part["y"]))} for part in parts]
    result = combined(COUNTS, parts, "likelihood")
    means = [shard.posterior.a.mean(("chain", "draw")) for shard in result.shards]
    assert np.max(np.ptp(means, axis=0) / result.posterior.posterior.a.std(("chain", "draw"))) > 30
    assert result.verdict == ("ok" if shared else "warning")


@pytest.mark.slow
def test_a_result_that_every_shard_contradicts_is_not_ok():
    source = HEAD + "parameters { real mu; real<lower=0> sigma; } model {"
    source += "target += likelihood_power * normal_lpdf(y | mu, sigma); }"
    parts = sites((10, 10), shared=True)
    result = combined(source, [parts[0], parts[1] | {"y": parts[1]["y"] + 5}], "none")
    assert result.verdict == "warning"
    assert "disagree about `mu`" in result.reasons[0] and "`sigma` is" in result.reasons[0]


def test_sites_with_different_counts_of_groups_get_the_cure():
    Path("m.stan").write_text(FORMS["centred"].replace("SHARE", "1"))
    parts = [part | {"J": int(part["g"].max())} for part in sites((10, 6), shared=False)]
    with pytest.raises(cb.InputError, match=r"differ in J.*numbers its own groups"):
        cb.combine([np.zeros((20, 1))] * 2, tempering="none", model="m.stan", data=parts, workers=1)


@pytest.mark.parametrize(("count", "dim"), [(2, 1), (3, 10), (4, 30)])
def test_the_scatter_of_estimates_of_one_thing_averages_one(count, dim):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(60):
        factors = 1e-4 * (np.eye(dim + 1) + rng.normal(size=(count, dim + 1, 1)))
        shards = [(rng.normal(size=dim + 1) + rng.normal(size=(1_000, dim + 1))) @ f for f in factors]
        ratios.append(scatter_ratios(shards, np.ones(count), np.array(["s"] + ["a"] * dim), 1_000)["a"])
    assert max(ratios) < chance_ratio(count, dim)
    # The χ² law's error, and the bias of a precision from 1,000 draws.
    assert np.mean(ratios) == pytest.approx(1, abs=4 * np.sqrt(2 / (60 * dim * (count - 1))) + 0.025)
