"""A component that the package does not know, and group terms in any predictor."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import consensus_bary as cb
from consensus_bary.regression.integrated.integral import Rule
from tests.regression.steps import Steps
from tests.regressions import load, random_points, whole_model
from tests.support import matrix

QUICK = {"method": "gaussian", "progress": False}


def staircase():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 7, 200)
    y = 10 + (t[:, None] > np.arange(1, 7)) @ rng.normal(0, 3, 6) + rng.normal(0, 2, 200)
    return pd.DataFrame({"t": t, "y": y, "s": 2.0, "g": rng.integers(8, size=200)})


@pytest.mark.slow
def test_a_component_from_outside_is_fitted_predicted_from_and_reported_on():
    table = staircase()
    prior = {"intercept": "normal(0, 20)", "sd_steps_t": "normal(0, 4)"}
    formula = f"y | se(s) ~ {Steps.function}(t, k=6)"
    result = cb.load(cb.run(table, formula=formula, family="gaussian", prior=prior, **QUICK).path)
    assert result.verdict == "ok"

    # Given the steps' sd, the model is linear and Gaussian.
    x = np.c_[np.ones(200), table.t.to_numpy()[:, None] > np.arange(1, 7)]
    sds = np.arange(0.05, 16, 0.1)
    variances = [np.r_[400, [sd**2] * 6] for sd in sds]
    logs = [
        stats.multivariate_normal.logpdf(table.y, cov=x * own @ x.T + 4 * np.eye(200)) for own in variances
    ]
    weights = softmax(logs - sds**2 / 32)
    means = weights @ [np.linalg.solve(x.T @ x + np.diag(4 / own), x.T @ table.y) for own in variances]
    draws = matrix(result.posterior, "intercept", "r_steps_t", "sd_steps_t")
    np.testing.assert_allclose((draws.mean(0) - [*means, weights @ sds]) / draws.std(0), 0, atol=0.1)

    for groups in ("own", "none"):
        predicted = cb.predict(result, pd.DataFrame({"t": [0.5, 3.5, 99]}), groups=groups, progress=False)
        np.testing.assert_allclose(predicted["mean"], means.cumsum()[[0, 3, 6]], atol=0.05)
    assert cb.loo(result, table, progress=False).n_data_points == 200
    (curve,) = result.metrics["curves"]
    np.testing.assert_allclose(np.array(curve["median"])[[0, -1]], [means[0], means.sum()], atol=0.1)
    page = (result.path / "report.html").read_text()
    assert all(part in page for part in ('alt="curve t"', "sd_steps_t[rise]", "effects r_steps_t"))
    with pytest.raises(cb.InputError, match=r"cannot have the term steps\(\)"):
        cb.update(result, table.assign(y=table.y + 1), progress=False)


def test_a_component_works_in_any_predictor_beside_group_terms():
    table = staircase()
    model = whole_model(table, "y ~ steps(t, k=6) + (1 + t | g); sigma ~ (1 | g) + steps(t, k=6)")
    points = random_points(model.dim)

    def values(name):
        return model.constrain(points, [name])

    steps = table.t.to_numpy() > np.arange(1, 7)[:, None]
    level, slope, in_sigma = values("r_g").reshape(4, 8, 3)[:, table.g].transpose(2, 0, 1)
    mean = values("intercept") + values("r_steps_t") @ steps + level + slope * table.t.to_numpy()
    sigma = np.exp(values("sigma_intercept") + values("r_sigma_steps_t") @ steps + in_sigma)
    expected = stats.norm.logpdf(table.y, mean, sigma).sum(1)
    found, gradients = model.density(points)
    assert np.ptp(found - model.prior(points)[0] - expected) < 1e-6
    moves = 1e-6 * np.eye(model.dim)
    slopes = (model.density(points[0] + moves)[0] - model.density(points[0] - moves)[0]) / 2e-6
    np.testing.assert_allclose(gradients[0], slopes, atol=1e-4, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "method", "is_concave"),
    [
        ("y ~ t; sigma ~ (1 | g)", "gaussian", "integrated", False),
        ("y ~ (1 | g); sigma ~ (1 | g)", "gaussian", "grouped", False),
        ("k ~ (1 | g); hu ~ t + (1 | g)", "hurdle_poisson", "integrated", True),
        ("k ~ (1 | g); zi ~ t + (1 | g)", "zero_inflated_poisson", "grouped", False),
    ],
)
def test_it_claims_concavity_only_where_that_is_proved(formula, family, method, is_concave):
    model = load(staircase().assign(k=np.arange(200) % 3), formula, family).split(1)
    assert getattr(model, method)
    assert (model.properties.is_log_concave, model.properties.is_unimodal) == (is_concave, False)


@pytest.mark.parametrize("parameter", ["sigma", "zi"])
def test_effects_on_another_parameter_are_integrated_out_as_on_a_grid(parameter):
    table = staircase().assign(k=np.random.default_rng(1).poisson(2, 200) * (np.arange(200) % 3 > 0))
    outcome, family = ("y", "gaussian") if parameter == "sigma" else ("k", "zero-inflated-poisson")
    model = load(table, f"{outcome} ~ 1; {parameter} ~ (1 | g)", family).split(1).builder(None)()
    points = random_points(3)
    mean, own, sd = model.constrain(points).T[:, :, None, None]
    z = np.linspace(-9, 9, 3_001)[:, None]
    if parameter == "sigma":
        logs = stats.norm.logpdf(table.y, mean, np.exp(own + sd * z))
    else:
        share = expit(own + sd * z)
        logs = np.log(
            share * (table.k == 0).to_numpy() + (1 - share) * stats.poisson.pmf(table.k, np.exp(mean))
        )
    expected = np.logaddexp.reduce(logs @ np.eye(8)[table.g] - z**2 / 2, axis=1).sum(1)
    found, gradients = model.density(points, Rule((21,)))
    assert np.ptp(found - model.prior(points)[0] - expected) < 1e-3
    moves = 1e-5 * np.eye(3)
    up, down = (model.density(points[0] + sign * moves, Rule((21,)))[0] for sign in (1, -1))
    np.testing.assert_allclose(gradients[0], (up - down) / 2e-5, atol=1e-2)
    assert model.second_peaks(points)[0].max() < -5
