"""`combine` from draws and their log densities, on posteriors whose product is known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.polynomial import Polynomial
from consensus_bary.finish.without_model.terms import blocks_for
from tests.support import matrix

QUICK = {"method": "gaussian", "progress": False, "force": True, "out": "merged"}
SHARDS, DRAWS, PRIOR_SHAPE = 8, 3_000, 2.0
# Both sides have 10,000 draws or more, whose own noise is under 0.05 in two dimensions.
CLOSE = 0.15


def rates(tempering, seed=0, has_jacobian=True, events=(12, 40)):
    """Two Poisson rates with Gamma(2, 1) priors, as Stan would sample them; and the whole's exact draws."""
    rng = np.random.default_rng(seed)
    counts, shards = rng.poisson(events, (SHARDS, 2)), []
    prior, power = (1 / SHARDS if tempering == "prior" else 1), (SHARDS if tempering == "likelihood" else 1)
    for own in counts:
        law = stats.gamma(1 + prior * (PRIOR_SHAPE - 1) + power * own, scale=1 / (prior + power * 10))
        draws = law.rvs((DRAWS, 2), rng)
        values = (law.logpdf(draws) + has_jacobian * np.log(draws)).sum(1)
        shards.append(pd.DataFrame({"a": draws[:, 0], "b": draws[:, 1], "lp__": values}))
    return shards, stats.gamma(PRIOR_SHAPE + counts.sum(0), scale=1 / (1 + 10 * SHARDS)).rvs(
        (100_000, 2), rng
    )


def error(result, exact):
    return cb.bw_uvp(matrix(result.posterior), exact, whitened=True)


def source(result):
    return result.metrics["without_model"]["from"]


@pytest.mark.parametrize("tempering", ["prior", "likelihood"])
def test_skewed_shards_give_their_product(tempering):
    shards, exact = rates(tempering)
    result = cb.combine(shards, tempering=tempering, positive="a,b", **QUICK)
    assert (result.verdict, source(result), len(result.reasons)) == ("unverified", "log densities", 1)
    assert error(result, exact) < CLOSE and "error is estimated at" in result.reasons[0]
    # A 2.5% quantile of 10,000 draws has a standard error of 0.027 standard deviations.
    ends = [np.quantile(draws, [0.025, 0.975], axis=0) for draws in (matrix(result.posterior), exact)]
    assert np.abs((ends[0] - ends[1]) / exact.std(0)).max() < 4 * 0.027


def test_a_prior_that_every_shard_had_counts_once():
    """The prior is lognormal, so its draws give it exactly. On the log scale the likelihood is Gaussian."""
    rng, shards = np.random.default_rng(0), []
    means = rng.normal(1, 1, SHARDS)
    for mean in means:
        logs = rng.normal(mean / 2, np.sqrt(1 / 2), DRAWS)
        shards.append(pd.DataFrame({"a": np.exp(logs), "lp__": -((logs - mean / 2) ** 2)}))
    pd.DataFrame({"a": np.exp(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))}).to_csv(
        "p.csv", index=False
    )
    result = cb.combine(shards, tempering="none", positive="a", prior_draws="p.csv", **QUICK)
    logs, precision = np.log(matrix(result.posterior)), 1 + SHARDS
    assert source(result) == "log densities"
    assert logs.mean() == pytest.approx(means.sum() / precision, abs=0.01)
    assert logs.std() == pytest.approx(precision**-0.5, rel=0.01)


@pytest.mark.parametrize(("has_jacobian", "positive"), [(True, None), (False, "a,b")])
def test_a_jacobian_that_the_bounds_do_not_explain_is_found_and_allowed_for(has_jacobian, positive):
    shards, exact = rates("prior", has_jacobian=has_jacobian, events=(40, 60))
    result = cb.combine(shards, tempering="prior", positive=positive, **QUICK)
    # Left in, it would move the first mean by 7/√320 standard deviations, which is 7.7 of this error.
    assert error(result, exact) < 0.5
    assert any("`a`" in reason and "Jacobian" in reason and "positive" in reason for reason in result.reasons)


@pytest.mark.parametrize(("name", "sign"), [("lp", 1), ("lp__", -1), ("potential_energy", -1)])
def test_a_log_density_is_known_by_any_usual_name_and_sign(name, sign):
    shards, exact = rates("prior")
    shards = [shard.drop(columns="lp__").assign(**{name: sign * shard.lp__}) for shard in shards]
    result = cb.combine(shards, tempering="prior", positive="a,b", **QUICK)
    assert list(result.posterior.posterior.data_vars) == ["a", "b"] and error(result, exact) < CLOSE


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_a_parameter_that_is_called_lp_stays_one():
    shards = [shard.rename(columns={"b": "lp"}).drop(columns="lp__") for shard in rates("prior")[0]]
    assert "lp" in cb.combine(shards, tempering="prior", **QUICK).posterior.posterior


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("fault", ["a variable is left out", "it is another's", "it is halved"])
def test_a_log_density_that_is_not_of_these_variables_is_not_used(fault):
    shards, options = rates("prior")[0], {"vars": "a", "positive": "a"} if "left out" in fault else {}
    if "left out" not in fault:
        shards[2]["lp__"] = shards[3].lp__ if "another" in fault else shards[2].lp__ / 2
    result = cb.combine(shards, tempering="prior", **QUICK, **options)
    assert source(result) == "moments" and "was not used" in result.reasons[-1] + result.reasons[0]


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("digits", [17, 7, 6, 3])
def test_rounding_that_matters_far_from_the_shards_is_never_passed_over(digits):
    """The counts are overdispersed, so the narrow shards lie tens of their own sds from the answer."""
    rng, shards = np.random.default_rng(0), []
    counts = rng.gamma(200, 100, (SHARDS, 2)).round()
    for own in counts:
        law = stats.loggamma(SHARDS * own)
        logs = law.rvs((DRAWS, 2), rng)
        values = [float(f"{value:.{digits}g}") for value in law.logpdf(logs).sum(1) + 3e5]
        shards.append(pd.DataFrame({"a": logs[:, 0], "b": logs[:, 1], "lp__": values}))
    result = cb.combine(shards, tempering="likelihood", **QUICK)
    found = error(result, stats.loggamma(counts.sum(0)).rvs((100_000, 2), rng))
    if digits == 17:
        assert found < CLOSE
    else:
        assert any("may be far from" in reason for reason in result.reasons) and "sig_figs" in " ".join(
            result.reasons
        )


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("share", [0.5, 0.1])
def test_shards_with_two_modes_are_named(share):
    rng, shards = np.random.default_rng(0), []
    law = Mixture(np.array([share, 1 - share]), np.array([[-4.0, 0], [4, 0]]), np.eye(2)[None])
    for offset in rng.normal(size=(4, 2)):
        draws = law.sample(DRAWS, rng)
        shards.append(pd.DataFrame(draws + offset, columns=["a", "b"]).assign(lp__=law.log_prob(draws)))
    result = cb.combine(shards, tempering="prior", **QUICK)
    assert any("several modes, which differ most in `a`" in reason for reason in result.reasons)


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize(("events", "is_far_off"), [((6, 6), True), ((4_000, 4_000), False)])
def test_without_log_densities_a_skew_that_matters_is_flagged(events, is_far_off):
    shards, exact = rates("prior", seed=1, events=events)
    result = cb.combine([shard.drop(columns="lp__") for shard in shards], tempering="prior", **QUICK)
    assert (error(result, exact) > 5) == is_far_off
    assert any("too skewed" in reason for reason in result.reasons) == is_far_off
    assert any("lp__" in reason for reason in result.reasons)


@pytest.mark.parametrize(("dim", "terms"), [(1, 100), (3, 100), (5, 45), (9, 100)])
def test_a_blocks_tensor_is_its_terms(dim, terms):
    rng = np.random.default_rng(dim)
    blocks, z = blocks_for(np.tril(rng.normal(size=(dim, dim))), terms), rng.normal(size=(7, dim))
    weights = [rng.normal(size=block.size) for block in blocks]
    tensors = [block.tensor(own) for block, own in zip(blocks, weights, strict=True)]

    def direct(points):
        return sum(block.at(points) @ own for block, own in zip(blocks, weights, strict=True))

    values, gradients = Polynomial(np.zeros(dim), np.eye(dim), tensors)(z)
    assert len(blocks) >= 4
    np.testing.assert_allclose(values, direct(z))
    slopes = [(direct(z + step) - direct(z - step)) / 2e-6 for step in 1e-6 * np.eye(dim)]
    np.testing.assert_allclose(gradients, np.transpose(slopes), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_the_published_shards_are_merged_within_the_references_own_noise(corpus):
    saved = np.load(corpus / "shards" / "logistic.npz")
    shards = [
        {"theta": draws[None], "lp__": lp[None]}
        for draws, lp in zip(saved["draws"], saved["lp"], strict=True)
    ]
    assert error(cb.combine(shards, tempering="prior", **QUICK), saved["exact"]) < 0.2
