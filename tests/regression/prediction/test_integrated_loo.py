"""Leaving out a row of a small group, against the exact predictive law of that row given all the others."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import consensus_bary as cb
from consensus_bary.regression.prediction.fitted import Fitted, JointDraws
from consensus_bary.regression.prediction.integrated_loo import integrated_likelihoods
from tests.any_arviz import scores
from tests.regression.prediction.runs import run_at, run_with
from tests.regressions import load


def test_rows_with_a_high_k_get_their_exact_score():
    rng, g = np.random.default_rng(0), np.r_[np.arange(10), np.arange(10, 20).repeat(2)]
    y, sizes = 1e4 * (rng.normal(0, 3, 20)[g] + rng.normal(size=30)), np.bincount(g)
    variances = 1 / (sizes + 1 / 9)
    effects = rng.normal(variances * np.bincount(g, y), 1e4 * np.sqrt(variances), (2_000, 20))
    values = {"intercept": np.zeros(2_000), "sigma": np.full(2_000, 1e4), "sd_g": np.full((2_000, 1), 3e4)}
    table = pd.DataFrame({"g": g, "y": y})
    found = cb.loo(run_with(values | {"r_g": effects[..., None]}, table, "y ~ 1 + (1 | g)"), table)
    precision = np.linalg.inv(1e8 * (9 * (g[:, None] == g) + np.eye(30)))
    exact = stats.norm.logpdf(precision @ y / precision.diagonal(), 0, precision.diagonal() ** -0.5)
    is_integrated = np.isclose(scores(found).elpd_i, exact, atol=1e-4)
    assert is_integrated[:10].sum() > 7 and not found.warning
    np.testing.assert_allclose(scores(found).elpd_i, exact, atol=0.35)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_slopes_weights_and_a_second_factor_against_a_fine_grid(family):
    table = pd.DataFrame(
        {
            "g": [0, 1, 0, 2, 3, 0],
            "h": [0, 1] * 3,
            "x": [0.5, 1, -1, 0, 2, 1.5],
            "y": [4, 0, 1, 2, 1, 3],
            "n": 5,
            "w": [2, 1, 1, 1, 1, 1],
        }
    )
    options = {"family": family, "weights": "w"} | ({"trials": "n"} if family == "binomial" else {})
    formula = "y ~ 1 + (1 | h) + (1 + x | g)"
    point = {
        "intercept": 0.3,
        "sd_h": [1.0],
        "sd_g": [0.8, 0.5],
        "cor_g": [[1, 0.6], [0.6, 1]],
        "r_h": [[0.4], [-0.2]],
    }
    result = run_at(point | {"r_g": np.ones((4, 2))}, table, formula, 3, **options)
    training = load(table, formula, **options).split(2).training
    ((_, rows),), wanted = training.parts(), np.array([0, 2, 3])
    fitted = Fitted(training.encoding, JointDraws(result._contents.posterior, None), 3)
    parts = [rows.take(slice(3)), rows.take(slice(3, None))]
    ((_, found),) = integrated_likelihoods(fitted, parts, rows.codes[wanted], wanted)

    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), -1).reshape(-1, 2)
    eta = 0.3 + np.array([0.4, -0.2])[table.h] + grid[:, :1] + grid[:, 1:] * table.x.to_numpy()
    each = (
        stats.poisson.pmf(table.y, np.exp(eta))
        if family == "poisson"
        else stats.binom.pmf(table.y, 5, 1 / (1 + np.exp(-eta)))
    )
    prior = stats.multivariate_normal([0, 0], [[0.64, 0.24], [0.24, 0.25]]).pdf(grid)
    for row, own in zip(wanted, found[0], strict=True):
        others = prior * np.prod(
            each ** (table.w * (table.g == table.g[row]) - (table.index == row)).to_numpy(), axis=1
        )
        assert own == pytest.approx(np.log(np.average(each[:, row], weights=others)), abs=1e-3)
