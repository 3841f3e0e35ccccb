"""The calibration plot of a model with small groups, at exact draws of their effects."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_expit

from tests.regression.prediction.runs import run_with

GROUPS, DRAWS = 200, 100


def points_outside(seed, curvature=0.0):
    """The model is linear in x. Its effects are drawn from their posterior on a grid."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(GROUPS, 5))
    y = rng.random(x.shape) < expit(0.7 * x + curvature * (x**2 - 1) + rng.normal(size=(GROUPS, 1)))
    grid = np.linspace(-5, 5, 101)
    logs = log_expit((2 * y[..., None] - 1) * (0.7 * x[..., None] + grid)).sum(1) - grid**2 / 2
    effects = grid[(logs + rng.gumbel(size=(DRAWS, *logs.shape))).argmax(2)]
    draws = {"intercept": np.zeros(DRAWS), "beta": np.full((DRAWS, 1), 0.7), "sd_g": np.ones((DRAWS, 1))}
    table = pd.DataFrame({"g": np.repeat(np.arange(GROUPS), 5), "x": x.ravel(), "y": 1 * y.ravel()})
    result = run_with(draws | {"r_g": effects[..., None]}, table, "y ~ x + (1 | g)", family="bernoulli")
    bands = result.metrics["predictive_checks"]["calibration"]
    return (bands["observed"] < bands["lower"]) | (bands["observed"] > bands["upper"])


@pytest.mark.slow
def test_about_a_tenth_of_the_points_lie_outside_under_the_true_model():
    share = np.mean([points_outside(seed) for seed in range(12)])
    assert abs(share - 0.1) < 3 * np.sqrt(0.1 * 0.9 / 120)


def test_a_missing_curve_is_still_seen():
    assert np.mean([points_outside(seed, curvature=0.7) for seed in range(3)]) > 0.1 + 4 * np.sqrt(0.09 / 30)
