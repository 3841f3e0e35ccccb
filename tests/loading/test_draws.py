"""`combine`, from finished shards' files and objects to the merged posterior."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import consensus_bary as cb
from tests.support import MODELS, conjugate_data, exact_posterior, exact_shards, matrix, noise, write_json

SIZES = [100, 200, 300]
CLOSED = {"tempering": "likelihood", "method": "gaussian"}


def rng():
    return np.random.default_rng(0)


def normal_shards(draws=500):
    return [pd.DataFrame(part, columns=["a", "b"]) for part in rng().normal(size=(2, draws, 2))]


def test_prior_tempered_unequal_shards_in_plain_csv_on_default_settings():
    data, paths = conjugate_data(), []
    for k, shard in enumerate(exact_shards(data, SIZES, "prior", 10_000)):
        table = pd.DataFrame(shard[: 10_000 - 2_000 * k], columns=["b[1]", "b[2]", "b[3]"]).assign(lp__=-1.5)
        paths.append(f"shard{k}.csv")
        table[np.roll(table.columns, k)].to_csv(paths[-1], index=False)
    result = cb.combine(paths, tempering="prior")
    assert result.verdict == "unverified"
    assert list(result.posterior.posterior.data_vars) == ["b"]
    assert cb.bw_uvp(matrix(result.posterior), exact_posterior(data), whitened=True) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("tempering", ["likelihood", "prior"])
@pytest.mark.parametrize("whole", [True, False], ids=["all rows", "each shard's rows"])
def test_with_the_model_the_result_is_refined_and_judged(tempering, whole):
    data = conjugate_data()
    shards = [{"b": shard[None]} for shard in exact_shards(data, SIZES, tempering, 500)]
    pieces = np.split(np.arange(600), np.cumsum(SIZES)[:-1])
    parts = [data | {"N": len(rows), "x": data["x"][rows], "y": data["y"][rows]} for rows in pieces]
    given = {"data": data, "split": "x,y", "size": "N"}
    given = given if whole else {"data": [write_json(f"{k}.json", part) for k, part in enumerate(parts)]}
    result = cb.combine(shards, **CLOSED | {"tempering": tempering}, model=MODELS / "conjugate.stan", **given)
    assert result.verdict == "ok"
    assert cb.bw_uvp(matrix(result.posterior), exact_posterior(data), whitened=True) < 0.005


def test_a_runs_own_shards_combine_again(bike):
    result = cb.combine(sorted(bike.path.glob("shards/*.nc")), **CLOSED)
    assert list(result.posterior.posterior.coef) == list(bike.posterior.posterior.coef)
    assert result.verdict == "warning"
    assert "further apart than chance" in " ".join(result.reasons)
    assert cb.compare(result, bike.reference)["centered"] < 2


def test_coordinates_are_matched_by_label():
    def shard(towns, seed):
        means = [{"Oslo": 10, "Bergen": -10}[town] for town in towns]
        values = np.random.default_rng(seed).normal(means, size=(2, 300, 2))
        return xr.Dataset({"rain": (("chain", "draw", "town"), values)}, {"town": towns})

    result = cb.combine([shard(["Oslo", "Bergen"], 0), shard(["Bergen", "Oslo"], 1)], **CLOSED)
    assert float(result.posterior.posterior.rain.sel(town="Oslo").mean()) == pytest.approx(10, abs=0.15)


def test_constant_dependent_and_integer_columns():
    generator, shards = rng(), []
    for _ in range(3):
        share, sigma = generator.dirichlet([200, 300, 500], (1, 4_000)), generator.normal(2, 0.05, (1, 4_000))
        symmetric = stats.wishart(500, np.eye(2)).rvs(4_000, generator)[None]
        derived = {
            "variance": sigma**2,
            "one": np.ones_like(sigma),
            "count": generator.poisson(3, (1, 4_000)),
        }
        shards.append({"share": share, "S": symmetric, "sigma": sigma, **derived})
    with pytest.warns(cb.ConsensusBaryWarning) as caught:
        result = cb.combine(shards, **CLOSED)
    posterior = result.posterior.posterior
    assert any("`count`: integer-valued" in str(warning.message) for warning in caught)
    assert "count" not in posterior
    np.testing.assert_allclose(posterior.share.sum("share_dim_0"), 1)
    np.testing.assert_allclose(posterior.S[..., 0, 1], posterior.S[..., 1, 0], atol=1e-9)
    np.testing.assert_allclose(posterior.variance, posterior.sigma**2)
    assert (posterior.one == 1).all()
    assert float(posterior.sigma.std()) == pytest.approx(0.05, rel=0.03)
    np.testing.assert_allclose(matrix(cb.redraw(result, 50), "share").sum(1), 1)


def test_draws_that_would_cross_zero_are_pointed_out_and_bounds_keep_them_in():
    shards = [{"rate": rate, "p": rate / (1 + rate)} for rate in rng().gamma(2, size=(2, 1, 4_000))]
    with pytest.warns(cb.ConsensusBaryWarning, match="`rate` cross zero.*--positive"):
        cb.combine(shards, **CLOSED, vars="rate")
    assert matrix(cb.combine(shards, **CLOSED, vars="rate", positive="rate").posterior).min() > 0
    inside = matrix(cb.combine(shards, **CLOSED, vars="p", bounds="p=0:1").posterior)
    assert 0 < inside.min() < inside.max() < 1


def test_positive_parameters_get_one_jacobian_under_prior_tempering():
    # The fifth root of the density of LogNormal(0, 0.1) is that of LogNormal(4 · 0.01, √5 · 0.1).
    shards = [{"rate": rate} for rate in rng().lognormal(0.04, np.sqrt(0.05), (5, 1, 20_000))]
    rate = matrix(cb.combine(shards, tempering="prior", method="gaussian", positive="rate").posterior)
    assert cb.bw_uvp(np.log(rate), (0, 0.01)) < 5 * noise(1, 20_000)


def test_too_few_draws_fall_back_to_the_barycenter_with_a_reason():
    with pytest.warns(cb.ConsensusBaryWarning):
        result = cb.combine(list(rng().normal(size=(3, 100, 20))), **CLOSED)
    assert "too few draws to estimate a precision" in " ".join(result.reasons)
    np.testing.assert_array_equal(matrix(result.posterior), matrix(result.barycenter))


def test_chains_of_one_data_set_are_pointed_out_and_real_shards_are_not():
    chains = list(rng().normal(size=(3, 2_000, 3)))
    shards = exact_shards(conjugate_data(), SIZES, "prior", 2_000)
    for given, suspect in ((chains, True), (shards, False)):
        reasons = cb.combine(given, tempering="prior", method="gaussian").reasons
        assert any("chains of one data set" in reason for reason in reasons) == suspect


def test_a_shard_whose_chains_disagree_fails():
    shards = rng().normal(size=(2, 2, 300, 1))
    shards[1, 0] += 20
    with pytest.warns(cb.ConsensusBaryWarning, match="`failed`. Shard 2"):
        cb.combine(list(shards), **CLOSED)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (list, {"tempering": None}, "(?s)--tempering likelihood.*--tempering prior.*are not shards"),
        (lambda s: s[:1], {}, "two or more shards"),
        (lambda s: [s[0], s[0]], {}, "shard 1 and shard 2 hold the same draws"),
        (lambda s: [s[0], s[1].rename(columns={"b": "c"})], {}, "shard 2"),
        (lambda s: [s[0], s[1].assign(b=np.inf)], {}, "shard 2, draw 1: b is inf"),
        (lambda s: [s[0], "absent.csv"], {}, r"absent\.csv"),
        (lambda s: s * 1_001, {}, "over the limit of 2,000"),
        (list, {"weights": "1,2,3"}, "2 shards and 3 --weights"),
        (list, {"weights": "1,-2"}, "positive number"),
        (list, {"positive": "a"}, r"shard 1, draw \d+: a is -"),
        (list, {"positive": "aa"}, "Did you mean `a`"),
        (list, {"bounds": "a=1"}, "NAME=LOWER:UPPER"),
        (list, {"model": "m.stan"}, "--model and --data go together"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.combine(change(normal_shards()), **CLOSED | options)


@pytest.mark.parametrize("names", [["b[1]", "b[2]"], ["b.1", "b.2"], ["b[0]", "b[1]"], ["S[1,1]", "S[2,1]"]])
def test_messages_name_a_column_and_a_line_as_the_file_does(names):
    first, second = normal_shards()
    first.to_csv("first.csv", header=[name.replace("b.1", "b[1]").replace("b.2", "b[2]") for name in names])
    second.loc[3, "b"] = np.nan
    second[["b", "a"]].to_csv("second.csv", header=names[::-1])
    with pytest.raises(cb.InputError, match=re.escape(f"second.csv, draw 4 (line 5): {names[1]} is nan")):
        cb.combine(["first.csv", "second.csv"], **CLOSED)
    with pytest.raises(cb.InputError, match=re.escape(f"{names[1]} is not finite in draw 4 (line 5)")):
        cb.compare("second.csv", "first.csv")


def test_a_bound_that_can_be_read_two_ways_is_explained():
    shards = [shard.set_axis(["b[1]", "b[2]"], axis=1) for shard in normal_shards()]
    with (
        pytest.warns(cb.ConsensusBaryWarning, match=r"goes to the shards' column `b\[2\]`"),
        pytest.raises(cb.InputError, match=r"b\[2\] is -"),
    ):
        cb.combine(shards, **CLOSED, positive="b[1]")


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_public_files_open_in_arviz(corpus):
    with (corpus / "draws" / "INDEX.tsv").open() as index:
        rows = [row for row in csv.DictReader(index, delimiter="\t") if row["expected"] == "read"]
    assert rows
    for row in rows:
        sizes = cb.read_draws(corpus / "draws" / row["file"]).posterior.sizes
        assert sizes["chain"] * sizes["draw"] == int(row["draws"]), row["file"]
