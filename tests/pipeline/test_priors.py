"""Whole runs with stated priors, against quadrature, and runs of the prior alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import consensus_bary as cb
from tests.any_arviz import groups_of
from tests.support import cli, matrix

pytestmark = pytest.mark.slow
QUICK = {"method": "gaussian", "workers": 1, "out_draws": 4_000}


def conflict(twos=50, width=0.001):
    """The data put the log rate several standard errors from zero, where the prior has a spike."""
    table = pd.DataFrame({"x": np.ones(200), "y": np.r_[np.ones(200 - twos), np.full(twos, 2)]})
    grid = width * np.sinh(np.linspace(-1, 1, 20_001) * np.arcsinh(1 / width))
    logs = (200 + twos) * grid - 200 * np.exp(grid) + stats.cauchy.logpdf(grid, 0, width)
    return table, grid, softmax(logs + np.log(np.gradient(grid)))


def test_the_mode_that_a_heavy_tailed_prior_keeps_is_found_and_weighed():
    table, grid, weights = conflict()
    with pytest.warns(cb.ConsensusBaryWarning, match="2 modes"):
        result = cb.run(
            table, formula="y ~ 0 + x", family="poisson", prior={"x": "cauchy(0, 0.001)"}, seed=1, **QUICK
        )
    share = weights[grid < 0.05].sum()
    assert result.verdict == "ok" and 0.1 < share < 0.9
    assert np.mean(matrix(result.posterior) < 0.05) == pytest.approx(share, abs=4 * (0.25 / 1_000) ** 0.5)
    assert "cauchy(0, 0.001)  stated" in repr(result)


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize("twos, width", [(50, 1e-3), (58, 2e-4), (82, 1e-6)])
def test_a_study_weighs_that_mode_or_names_it(twos, width):
    """Each site alone stays near zero."""
    table, grid, weights = conflict(twos, width)
    table = table.assign(x=np.tile([0.999, 1.001], 100))
    options = {"formula": "y ~ 0 + x", "family": "poisson", "prior": f"x ~ cauchy(0, {width})"}
    result, share = study({"a": table[::2], "b": table[1::2]}, **options), weights[grid < 0.05].sum()
    assert 0.1 < share < 0.9
    if width < 1e-5:  # No batch can weigh so narrow a mode, but the search must find it.
        assert result.verdict == "failed" and "second mode along `beta[x]`" in result.reasons[0]
    else:
        assert result.verdict == "ok"
        assert np.mean(matrix(result.posterior) < 0.05) == pytest.approx(share, abs=4 * (0.25 / 1_000) ** 0.5)


def study(sites, **options):
    result = cb.study("s", sites=list(sites), method="gaussian", out_draws=4_000, **options)
    while not result:
        for name, rows in sites.items():
            cb.answer("s/request.json", rows, site=name, out=f"s/answers/{name}.json")
        result = cb.study("s")
    return result


PRIORS = {
    "intercept": "normal(5, 1)",
    "x": "normal(0.1, 0.02)",
    "sigma": "gamma(8, 4)",
    "sd_g": "lognormal(0, 0.3)",
}


def grouped():
    """And the exact means and sds: the coefficients are Gaussian given the two scales, which go on a grid."""
    rng, g = np.random.default_rng(0), np.arange(72) // 6
    x = rng.normal(30, 8, 72)
    y = 3 + 0.2 * x + rng.normal(0, 2, 12)[g] + rng.normal(size=72)
    design, mean, cov, logs, moments = (
        np.c_[np.ones(72), x],
        np.array([5, 0.1]),
        np.diag([1, 0.02**2]),
        [],
        [],
    )
    for sigma in np.linspace(0.6, 2.2, 25):
        for sd in np.linspace(0.5, 4, 30):
            total = design @ cov @ design.T + sd**2 * (g[:, None] == g) + sigma**2 * np.eye(72)
            gain, gap = np.linalg.solve(total, design @ cov).T, y - design @ mean
            prior = stats.gamma.logpdf(sigma, 8, scale=0.25) + stats.lognorm.logpdf(sd, 0.3)
            logs.append(prior - (gap @ np.linalg.solve(total, gap) + np.linalg.slogdet(total)[1]) / 2)
            first = np.r_[mean + gain @ gap, sigma, sd]
            moments.append([first, first**2 + np.r_[np.diag(cov - gain @ design @ cov), 0, 0]])
    first, second = np.tensordot(softmax(logs), moments, 1)
    return pd.DataFrame({"x": x, "g": g, "y": y}), first, np.sqrt(second - first**2)


@pytest.mark.parametrize("way", ["integrated", "by chains", "across sites"])
def test_priors_on_every_parameter_of_a_multilevel_model(way, monkeypatch):
    (table, means, sds), options = (
        grouped(),
        {"formula": "y ~ x + (1 | g)", "family": "gaussian", "prior": PRIORS},
    )
    if way == "by chains":
        monkeypatch.setattr("consensus_bary.regression.loading.build.obstacle", lambda *_: "a test asks")
    sites = {"a": table[:36], "b": table[36:]}
    result = study(sites, **options) if way == "across sites" else cb.run(table, **options, **QUICK)
    standard = (matrix(result.posterior, "intercept", "beta", "sigma", "sd_g") - means) / sds
    assert result.verdict == "ok"
    np.testing.assert_allclose([standard.mean(0), standard.std(0) - 1], 0, atol=4 / 1_500**0.5)


def test_a_study_refuses_an_unknown_name_before_any_site_works():
    with pytest.raises(cb.InputError, match="Did you mean `age`"):
        cb.study("s", formula="y ~ age", family="poisson", sites="a,b", prior="agee ~ normal(0, 1)")


def test_an_update_keeps_a_terms_prior_for_its_new_level():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "arm": np.repeat(list("abc"), [200, 200, 40]),
            "y": rng.poisson(np.repeat([3, 3, 9], [200, 200, 40])),
        }
    )
    options = {"formula": "y ~ arm", "family": "poisson", "prior": "arm ~ normal(0, 0.05)"}
    rest = pd.concat([table[:400:2], table[400:]])
    updated = cb.update(cb.run(table[1:400:2], **options, **QUICK, out="first"), rest, **QUICK)
    assert cb.compare(updated, cb.run(table, **options, **QUICK, out="all"))["whitened"] < 0.3


def test_the_prior_alone_from_the_command_line():
    grouped()[0].to_csv("t.csv", index=False)
    words = ["run", "t.csv", "--formula", "y ~ x + (1 | g)", "--family", "gaussian", "--prior-only"]
    done = cli(*words, "--prior", "x ~ normal(0.1, 0.02)", "--prior", "sigma ~ gamma(8, 4)")
    assert done.returncode == 0, done.stderr
    assert "under the prior" in done.stdout and "exact draws from the prior" in done.stdout
    result = cb.load("runs/t-prior")
    for draws in (result.posterior, cb.redraw(result, 3_000, seed=1)):
        assert stats.kstest(matrix(draws, "beta").ravel(), stats.norm(0.1, 0.02).cdf).pvalue > 1e-3
        assert stats.kstest(matrix(draws, "r_g")[:, 3] / matrix(draws, "sd_g")[:, 0], "norm").pvalue > 1e-3
    page = (result.path / "report.html").read_text()
    assert "What outcomes does it imply?" in page and "--prior &#39;sigma ~ gamma(8, 4)&#39;" in page
    assert cb.average(result, "t.csv", at={"x": [0, 10]})["diff"][1] == pytest.approx(1, abs=0.02)
    assert groups_of(cb.to_arviz(result)) == {"prior", "prior_predictive", "observed_data"}
    for refused in (lambda: cb.loo(result), lambda: cb.update(result, "t.csv")):
        with pytest.raises(cb.InputError, match="are the prior's"):
            refused()
