"""Links, against statsmodels on its public tables and against grids."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import consensus_bary as cb
from consensus_bary.regression.families import family_named
from consensus_bary.regression.families.observed import Observed
from tests.oracles import converged
from tests.regressions import load
from tests.support import matrix

QUICK = {"method": "gaussian", "progress": False, "workers": 1}


@pytest.mark.parametrize("eta", [-40.0, -13.0, 13.0, 40.0])
@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_the_likelihood_and_its_gradient_hold_forty_units_out(link, eta):
    if link == "probit":
        expected = special.log_ndtr([-eta, eta])
        slopes = np.exp(-(eta**2) / 2 - expected) / np.sqrt(2 * np.pi) * [-1, 1]
    else:
        hazard = np.exp(eta)
        expected = [-hazard, np.log(-np.expm1(-hazard))]
        slopes = [-hazard, hazard * np.exp(-hazard) / -np.expm1(-hazard)]
    found = family_named("bernoulli", link).kernel(Observed(np.array([0.0, 1.0])), np.full((1, 2), eta))
    for ours, theirs in zip(found, (expected, slopes), strict=True):
        np.testing.assert_allclose(ours[0], theirs, rtol=1e-9, atol=1e-12)

    # With one cutpoint at zero, the lower level has the chance that a success has at minus eta.
    family = family_named("ordinal", link).with_levels((1, 2, 3))
    values, in_eta, in_cutpoints = family.kernel(
        Observed(np.array([1.0, 2.0, 3.0])), np.full((1, 3), -eta), np.array([[0.0, 1.0]])
    )
    assert np.isfinite([*values[0], *in_eta[0], *in_cutpoints.ravel()]).all()
    np.testing.assert_allclose([values[0, 0], -in_eta[0, 0]], [expected[1], slopes[1]], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("negbinomial", "negbin"),
        ("zero_inflated_negbinomial", "zero-inflated-negbin"),
        ("hurdle_gamma()", "hurdle-gamma"),
        ("Beta", "beta"),
        ("beta_binomial", "beta-binomial"),
        ('cumulative("probit")', "ordinal(probit)"),
        ("Gamma(link = 'identity')", "gamma(identity)"),
        ("bernoulli(logit)", "bernoulli"),
    ],
)
def test_brms_spellings_name_the_same_families(typed, meant):
    assert family_named(typed).full_name == meant


@pytest.mark.parametrize(
    ("formula", "family", "link", "message"),
    [
        ("y ~ x", "poisson", "probit", "no link 'probit'. Its links are log and identity"),
        ("y ~ x", "weibull", "identity", "Its only link is log"),
        ("y ~ x", "bernoulli(probit)", "log", "already gives the link"),
        ("y | cens(0) ~ x", "gaussian", "log", "censored outcome cannot have the log link"),
        ("I(y - 3) ~ x", "gaussian", "log", "which the log link cannot reach"),
    ],
)
def test_a_link_that_makes_no_sense_is_refused(formula, family, link, message):
    with pytest.raises(cb.InputError, match=message):
        load(pd.DataFrame({"y": [0, 1, 1, 0], "x": [1, 2, 3, 5]}), formula, family, link=link).split(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("outcome", "family", "link"),
    [
        ("I(mdvis > 0)", "bernoulli", "probit"),
        ("I(mdvis > 0)", "bernoulli", "cloglog"),
        ("I(mdvis > 5)", "bernoulli", "log"),
        ("I(mdvis > 5)", "bernoulli", "identity"),
        ("mdvis", "poisson", "identity"),
        ("mdvis", "gaussian", "log"),
    ],
)
def test_it_agrees_with_maximum_likelihood_on_the_rand_experiment(outcome, family, link):
    table = sm.datasets.randhie.load_pandas().data
    theirs = getattr(sm.families, {"bernoulli": "Binomial"}.get(family, family.title()))
    links = sm.families.links
    own = {"probit": links.Probit, "cloglog": links.CLogLog, "log": links.Log, "identity": links.Identity}[
        link
    ]
    x = sm.add_constant(table[["lncoins", "idp", "lpi"]])
    y = table.eval(outcome.removeprefix("I")).astype(float)
    fit = converged(sm.GLM(y, x, theirs(own())).fit(tol=1e-12))
    errors = np.sqrt(np.diag(np.linalg.inv(-fit.model.hessian(fit.params))))
    result = cb.run(table, formula=f"{outcome} ~ lncoins + idp + lpi", family=family, link=link, **QUICK)
    draws = matrix(result.posterior, "intercept", "beta")
    assert result.verdict == "ok"
    # With 20,190 rows, a posterior mean is within a few hundredths of a standard error of the maximum.
    np.testing.assert_allclose((draws.mean(0) - fit.params) / errors, 0, atol=0.1)
    np.testing.assert_allclose(draws.std(0), errors, rtol=0.05)


@pytest.mark.slow
def test_an_ordered_probit_agrees_with_maximum_likelihood():
    table = sm.datasets.fair.load_pandas().data
    fit = converged(
        OrderedModel(table.rate_marriage, table[["age", "religious"]]).fit(method="newton", disp=0)
    )
    result = cb.run(
        table, formula="rate_marriage ~ age + religious", family="cumulative", link="probit", **QUICK
    )
    draws = matrix(result.posterior, "beta", "cutpoints")[:, :3]
    assert result.verdict == "ok"
    np.testing.assert_allclose((draws.mean(0) - fit.params[:3]) / fit.bse[:3], 0, atol=0.1)
    np.testing.assert_allclose(draws.std(0), fit.bse[:3], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_posterior_that_leans_on_a_bound_stays_within_it(link):
    """Everyone in the second arm has the event, so the likelihood is highest where the risk reaches one."""
    table = pd.DataFrame({"arm": np.repeat([0, 1], 30), "y": np.r_[np.arange(30) < 12, np.ones(30)]})
    prior = {"intercept": "normal(0, 2)", "arm": "normal(0, 2)"}
    result = cb.run(table, formula="y ~ arm", family="bernoulli", link=link, prior=prior, **QUICK)
    ours = matrix(result.posterior, "intercept", "beta").cumsum(1)
    grid = np.linspace(*((-2.5, 0) if link == "log" else (0, 1)), 2_001)
    first, second = etas = np.array(np.meshgrid(*[(grid[1:] + grid[:-1]) / 2] * 2))
    risks = np.exp(etas) if link == "log" else etas
    weights = risks[0] ** 12 * (1 - risks[0]) ** 18 * risks[1] ** 30
    weights *= np.exp(-(first**2 + (second - first) ** 2) / 8)
    assert result.verdict == "ok" and ours.max() <= grid[-1]
    for draws, eta in zip(ours.T, etas, strict=True):
        mean = np.average(eta, weights=weights)
        sd = np.sqrt(np.average((eta - mean) ** 2, weights=weights))
        # Four Monte Carlo errors, at a thousand effective draws.
        assert abs(draws.mean() - mean) < 0.13 * sd and abs(draws.std() / sd - 1) < 0.18
    assert cb.predict(result, pd.DataFrame({"arm": [5]}), progress=False)["upper"].item() <= 1
