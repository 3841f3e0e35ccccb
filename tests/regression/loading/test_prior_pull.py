"""The warning that a default prior decides the answer, and the cause that it names."""

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core.numerics.peaks import laplace_approximation
from tests.regressions import load


def warning_of(table, formula, family="gaussian", **options):
    sharded = load(table, formula, family, **options).split(1)
    model = sharded.builder(None)()
    return sharded.properties.prior_warning(laplace_approximation(model.density, np.zeros(model.dim)))


def normals(count, rows=400):
    return np.random.default_rng(0).normal(size=(count, rows))


def test_ordinary_rows_get_no_warning():
    x, z, noise = normals(3)
    table = pd.DataFrame({"x": x, "z": z + 50, "g": np.resize(list("abcde"), 400), "y": x + noise})
    assert warning_of(table, "y ~ x + g * z") is None
    assert warning_of(table.head(15), "y ~ x + z") is None
    assert warning_of(table, "I(y > 0) ~ x + g", "bernoulli") is None


@pytest.mark.slow
def test_many_weak_priors_are_seen_and_the_advice_works():
    """The indicators are made by hand, so that their priors are independent."""
    unit = np.repeat(np.arange(150), 2)
    effects, noise = normals(2, 300)
    y = np.where(unit == 0, -3, effects[unit]) + noise
    table = pd.get_dummies(unit, prefix="d", drop_first=True, dtype=float).assign(y=y)
    found = warning_of(table, "y ~ .")
    assert "many coefficients' priors pull the same way. --prior-scale widens it" in found
    assert warning_of(table, "y ~ .", prior_scale=25) is None


def test_collinear_predictors_are_named_as_the_cause():
    x, gap, noise = normals(3)
    table = pd.DataFrame({"x": x, "z": x + 0.01 * gap, "y": 0.3 * gap + noise})
    assert "nearly collinear" in warning_of(table, "y ~ x + z")


def test_separation_is_named_as_the_cause_even_beside_a_stated_prior():
    x, z = normals(2)
    table = pd.DataFrame({"x": x, "z": z, "y": x > 0})
    found = warning_of(table, "y ~ x + z", "bernoulli", prior="z ~ normal(0, 1)")
    assert "moves beta[x] by" in found and "separates the outcome" in found


@pytest.mark.parametrize(
    ("family", "outcome", "option", "value"),
    [
        ("gaussian", "x + noise", "intercept_prior", (2, 0.05)),
        ("gaussian", "x + noise", "prior_scale", 0.05),
        ("lognormal", "exp(60 * noise)", "noise_prior_scale", 1),
    ],
)
def test_a_conflict_names_the_option_of_the_prior_at_fault(family, outcome, option, value):
    x, noise = normals(2)
    table = pd.DataFrame({"x": x, "noise": noise}).eval(f"y = {outcome}")
    wide = {"intercept_prior": (0, 1_000)}
    found = warning_of(table, "y ~ x", family, **wide | {option: value})
    assert found.endswith(f"beyond what the prior expects. --{option.replace('_', '-')} widens it.")


def test_limits_that_leave_the_spread_open_are_named_as_the_cause():
    x, limit, noise = normals(3, 600)
    is_above = 8 * x + 10 * noise > 0.3 * limit
    table = pd.DataFrame({"x": x, "y": 0.3 * limit, "side": np.where(is_above, "right", "left")})
    found = warning_of(table, "y | cens(side) ~ x")
    assert "sigma" in found and "the censored outcomes say too little" in found
