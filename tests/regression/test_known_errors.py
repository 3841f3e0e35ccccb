"""y | se(s), against the closed form of a meta-analysis."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import consensus_bary as cb
from tests.any_arviz import scores
from tests.regressions import load
from tests.support import matrix

# Rubin's eight schools (1981).
SCHOOLS = pd.DataFrame(
    {"y": [28, 8, -3, 7, -1, 1, 18, 12], "s": [15, 10, 16, 11, 9, 11, 10, 18], "study": list("abcdefgh")}
)
QUICK = {"family": "gaussian", "method": "gaussian", "progress": False, "workers": 1}


@pytest.mark.slow
def test_a_random_effects_analysis_is_that_of_a_grid():
    prior = {"intercept": "normal(0, 20)", "sd_study": "normal(0, 10)"}
    result = cb.run(SCHOOLS, formula="y | se(s) ~ 1 + (1 | study)", prior=prior, **QUICK)
    mu, tau = np.meshgrid(np.linspace(-30, 45, 301), np.arange(0.05, 50, 0.1))
    each = stats.norm.pdf(SCHOOLS.y, mu[..., None], np.hypot(tau[..., None], SCHOOLS.s.to_numpy()))
    weights = each.prod(-1) * stats.norm.pdf(mu, 0, 20) * stats.norm.pdf(tau, 0, 10)
    assert result.verdict == "ok" and result.metrics["groups"]["method"] == "closed form"
    assert set(result.posterior.posterior) == {"intercept", "sd_study", "r_study"}
    draws = matrix(result.posterior, "intercept", "sd_study")
    for own, values in zip(draws.T, (mu, tau), strict=True):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert abs(own.mean() - mean) < 0.08 * sd and abs(own.std() / sd - 1) < 0.08

    exact = -np.log(np.average(1 / each, axis=(0, 1), weights=weights))
    np.testing.assert_allclose(scores(cb.loo(result, SCHOOLS, progress=False)).elpd_i, exact, atol=0.08)

    # A new study's true effect, and then its estimate.
    spread = np.average(tau**2 + (mu - np.average(mu, weights=weights)) ** 2, weights=weights)
    for new, noise in (({}, 0), ({"s": [30]}, 30**2)):
        drawn = cb.predict(result, pd.DataFrame({"study": ["z"]} | new), 10_000, groups="new", progress=False)
        assert drawn.posterior_predictive.y.var().item() == pytest.approx(spread + noise, rel=0.12)


@pytest.mark.slow
def test_estimates_that_happen_to_agree_do_not_make_the_prior_narrow():
    table = pd.DataFrame({"y": [0.500, 0.501, 0.499, 0.5], "s": 0.4})
    draws = matrix(cb.run(table, formula="y | se(s) ~ 1", **QUICK).posterior, "intercept")
    assert draws.std() == pytest.approx(0.4 / 2, rel=0.04)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y | se(s - 10) ~ 1", "gaussian", "Standard errors must be numbers above 0"),
        ("abs(y) | se(s) ~ 1", "poisson", "goes with .* or student"),
        ("y | se(s) ~ 1; sigma ~ s", "gaussian", r"write se\(s, sigma=TRUE\)"),
        ("y | se(s, sigma=2) ~ 1", "gaussian", "must be TRUE or FALSE"),
        ("y | se(s) + cens(0) ~ 1", "gaussian", "cannot go together"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, family, message):
    with pytest.raises(cb.InputError, match=message):
        load(SCHOOLS, formula, family)
