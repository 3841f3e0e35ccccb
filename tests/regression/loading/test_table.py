"""A table and a formula, from the file to coefficients in the table's own units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import consensus_bary as cb
from tests.oracles import converged
from tests.support import ROOT, count_table, matrix

QUICK = {"method": "gaussian", "draws": 400}


def assert_agrees(result, fit, slack=0.15, verdict="ok"):
    """A posterior mean is not a maximum: they differ by about 1/√n standard deviations, and by the prior."""
    if not isinstance(fit.model, sm.OLS):
        converged(fit)
    draws = matrix(result.posterior, "intercept", "beta")
    estimates, errors = (np.asarray(values)[: draws.shape[1]] for values in (fit.params, fit.bse))
    assert result.verdict == verdict
    assert np.abs((draws.mean(0) - estimates) / errors).max() < slack
    np.testing.assert_allclose(draws.std(0), errors, rtol=slack / 3)


@pytest.fixture(scope="module")
def rentals():
    table = pd.read_csv(ROOT / "data" / "bike.csv").iloc[::4]
    return table.assign(kelvin=265 + 47 * table.temp, busy=np.where(table.cnt > 200, "Yes", "No"))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negbin", "bernoulli", "gaussian"])
def test_each_family_agrees_with_statsmodels(rentals, family):
    x = np.column_stack([np.ones(len(rentals)), rentals.kelvin, rentals.hr, rentals.yr == 1])
    oracle = {
        "poisson": lambda: sm.GLM(rentals.cnt, x, sm.families.Poisson()).fit(),
        "negbin": lambda: sm.NegativeBinomial(rentals.cnt, x).fit(method="newton", disp=0),
        "bernoulli": lambda: sm.Logit(rentals.busy == "Yes", x).fit(disp=0),
        "gaussian": lambda: sm.OLS(rentals.cnt, x).fit(),
    }[family]()
    outcome = "busy" if family == "bernoulli" else "cnt"
    result = cb.run(rentals, formula=f"{outcome} ~ kelvin + hr + C(yr)", family=family, **QUICK)
    assert_agrees(result, oracle)
    assert list(result.posterior.posterior.coef) == ["kelvin", "hr", "C(yr)[T.1]"]
    if family == "negbin":
        assert matrix(result.posterior, "phi").mean() == pytest.approx(1 / oracle.params.iloc[-1], rel=0.01)
    if family == "gaussian":
        assert matrix(result.posterior, "sigma").mean() == pytest.approx(np.sqrt(oracle.scale), rel=0.01)


@pytest.mark.slow
def test_negbin_on_counts_that_are_not_overdispersed():
    table = count_table(2_000)
    result = cb.run(table, formula="y ~ x + g", family="negbin", **QUICK | {"draws": 1_000})
    x = np.column_stack([np.ones(len(table)), table.x, table.g == "b", table.g == "c"])
    assert_agrees(result, sm.GLM(table.y, x, sm.families.Poisson()).fit(), verdict="warning")
    assert ["standard deviation of `phi`" in reason for reason in result.reasons] == [True]
    assert np.quantile(matrix(result.posterior, "phi"), 0.05) > 20


@pytest.mark.slow
def test_bank_runs_as_it_is(corpus):
    path = corpus / "tables" / "bank.csv"
    table = pd.read_csv(path, sep=";")
    x = np.column_stack([np.ones(len(table)), table.balance, table.duration, table.housing == "yes"])
    result = cb.run(path, formula="y ~ balance + duration + housing", family="bernoulli", **QUICK)
    assert_agrees(result, sm.Logit(table.y == "yes", x).fit(disp=0))


@pytest.mark.slow
def test_seoul_runs_as_it_is(corpus):
    path = corpus / "tables" / "SeoulBikeData.csv"
    table = pd.read_csv(path, encoding="cp1252")
    x = sm.add_constant(table[["Temperature(°C)", "Humidity(%)"]])
    formula = "`Rented Bike Count` ~ `Temperature(°C)` + `Humidity(%)`"
    result = cb.run(path, formula=formula, family="negbin", **QUICK)
    assert_agrees(result, sm.NegativeBinomial(table["Rented Bike Count"], x).fit(method="newton", disp=0))


@pytest.mark.slow
def test_interactions_transforms_quoting_an_offset_and_missing_rows():
    table = count_table(2_000).assign(hours=np.linspace(1, 5, 2_000), unused=np.nan)
    table["size (m²)"] = np.random.default_rng(1).uniform(1e6, 1e8, 2_000)
    table.loc[:6, "x"] = np.nan
    table.to_csv("t.tsv.gz", sep="\t", index=False)
    formula = "y ~ x * g + log(`size (m²)`) + offset(log(hours))"
    with pytest.warns(cb.ConsensusBaryWarning, match="dropped 7 of 2,000 rows.*7 in `x`"):
        result = cb.run("t.tsv.gz", formula=formula, family="poisson", stratify="g", **QUICK)
    kept = table[7:]
    b, c = kept.g == "b", kept.g == "c"
    x = np.column_stack([np.ones(len(kept)), kept.x, b, c, np.log(kept["size (m²)"]), kept.x * b, kept.x * c])
    assert_agrees(result, sm.GLM(kept.y, x, sm.families.Poisson(), offset=np.log(kept.hours)).fit())


@pytest.mark.slow
def test_no_intercept_and_extreme_units():
    x, error = np.random.default_rng(0).normal(size=(2, 1_000))
    table = {"x": 1e-8 * (x + 3), "y": 1e8 * (0.5 * (x + 3) + error)}
    result = cb.run(table, formula="y ~ 0 + x", family="gaussian", **QUICK)
    oracle = sm.OLS(table["y"], table["x"]).fit()
    assert "intercept" not in result.posterior.posterior
    assert matrix(result.posterior, "beta").mean() == pytest.approx(oracle.params[0], abs=0.1 * oracle.bse[0])
    assert max(shard.sample_stats.n_steps.mean() for shard in result.shards) < 10


@pytest.mark.slow
def test_priors_can_be_set_and_a_strong_one_is_pointed_out():
    priors = {"prior_scale": 2e-3, "intercept_prior": (2, 1e-4)}
    with pytest.warns(cb.ConsensusBaryWarning, match="The prior moves"):
        result = cb.run(count_table(), formula="y ~ x", family="poisson", **priors, **QUICK)
    np.testing.assert_allclose(matrix(result.posterior).mean(0), [2, 0], atol=0.01)


@pytest.mark.slow
def test_fewer_rows_in_a_shard_than_parameters():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, 14))).add_prefix("x")
    table["y"] = rng.poisson(np.exp(3 + 0.3 * table.x0))
    result = cb.run(table, formula="y ~ .", family="poisson", shards=10, **QUICK)
    assert_agrees(
        result, sm.GLM(table.y, sm.add_constant(table.drop(columns="y")), sm.families.Poisson()).fit(), 0.3
    )


@pytest.mark.slow
def test_partitions_sorted_by_a_column_still_give_random_shards():
    table = count_table(3_000).sort_values(["g", "y"])
    table.to_parquet("parts", partition_cols=["g"], index=False)
    result = cb.run("parts", formula="y ~ x + g", family="poisson", **QUICK)
    x = np.column_stack([np.ones(len(table)), table.x, table.g == "b", table.g == "c"])
    oracle = sm.GLM(table.y, x, sm.families.Poisson()).fit()
    assert_agrees(result, oracle)
    for shard in result.shards:
        assert np.abs((matrix(shard).mean(0) - oracle.params) / oracle.bse).max() < 4 * np.sqrt(3)
    with pytest.raises(cb.InputError, match="looks across rows"):
        cb.run("parts", formula="y ~ I(x / np.max(x))", family="poisson")


@pytest.mark.slow
def test_a_difference_on_powers_of_integers_agrees_with_least_squares():
    rng = np.random.default_rng(0)
    people, before = rng.integers(1e6, 9e6, 1_000), rng.normal(10, 3, 1_000)
    after = before + 1e-20 * (1.0 * people) ** 3 + rng.normal(size=1_000)
    table = {"people": people, "before": before, "after": after}
    result = cb.run(table, formula="after - before ~ I(people^3)", family="gaussian", workers=1, **QUICK)
    oracle = sm.OLS(after - before, sm.add_constant((people / 1e7) ** 3)).fit()
    slope = 1e21 * matrix(result.posterior, "beta").mean()
    assert slope == pytest.approx(oracle.params[1], abs=0.15 * oracle.bse[1])


@pytest.mark.slow
@pytest.mark.parametrize("as_folder", [False, True])
def test_a_level_that_goes_with_the_incomplete_rows_is_named(as_folder):
    table = count_table(300)
    table.loc[(table.g == "c") | (table.index < 20), "x"] = np.nan
    table.to_parquet("parts", partition_cols=["g"], index=False)
    with pytest.warns(cb.ConsensusBaryWarning) as said:
        cb.run("parts" if as_folder else table, formula="y ~ x + g", family="poisson", workers=1, **QUICK)
    assert any("every row in which `g` is 'c' has a missing value" in str(w.message) for w in said)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ xx"}, r"t\.csv has no column `xx`. Did you mean `x`"),
        ({"formula": "y ~ (x"}, "cannot be read"),
        ({"formula": "x + g"}, "one outcome"),
        ({"formula": "y ~ x | g"}, "not in a group term"),
        ({"sd_prior": 1}, "go with group terms"),
        ({"formula": "x ~ g"}, r"t\.csv, line 2: the outcome x.*whole numbers"),
        ({"formula": "y ~ log(x)"}, r"(line|row) \d+: log\(x\) is nan"),
        ({"formula": "y ~ nothing(x)"}, r"nothing\(\), which is not available"),
        ({"formula": "y ~ C(x)"}, r"over the limit of 1,000.*C\(x\)"),
        ({"formula": "g ~ x", "family": "bernoulli"}, "yes and no"),
        ({"formula": 'I(g == "z") ~ x', "family": "bernoulli"}, "the same in every row"),
        ({"formula": None}, "--formula"),
        ({"family": None}, "--family must be one of"),
        ({"stratify": "h"}, "--stratify"),
        ({"shards": 10**6}, "--shards must be a whole number from 1 to 2,000"),
        ({"method": "mean"}, "--method must be one of .* not 'mean'"),
        ({"split": "x"}, "--split goes with --model"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_folder(tmp_path, options, message):
    count_table(1_100).to_csv("t.csv", index=False)
    with pytest.raises(cb.InputError, match=message):
        cb.run("t.csv", **{"formula": "y ~ x", "family": "poisson"} | options)
    assert not (tmp_path / "runs").exists()
