"""A regression's own Hessian, and its faster densities, against the Stan program's gradient."""

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core.numerics.peaks import curvature
from tests.regressions import assert_same_density, random_points, whole_model


def table():
    rng, rows = np.random.default_rng(0), np.arange(600)
    labels = {
        "level": [f"l{k}" for k in rows % 50],
        "a": rng.integers(3, size=600),
        "b": rng.integers(9, size=600),
    }
    numbers = {"x": rng.normal(size=600), "o": rng.normal(size=600) / 5, "w": rng.integers(1, 4, 600)}
    return pd.DataFrame(labels | numbers | {"y": 1 + rng.poisson(2, 600)})


@pytest.mark.parametrize("family", ["poisson", "negbin", "gaussian", "ordinal"])
@pytest.mark.parametrize("formula", ["y ~ x + offset(o)", "y ~ x + level"], ids=["dense", "sparse"])
def test_of_a_flat_regression(family, formula):
    model = whole_model(table(), formula, family, weights="w")
    points = random_points(model.dim, 2) / 3
    assert_same_density(model.density, model.stan.density, points)
    expected = np.mean([curvature(model.stan.density, point) for point in points], axis=0)
    np.testing.assert_allclose(model.curvature(points), expected, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize("family", ["poisson", "gaussian", "lognormal"])
def test_of_crossed_effects(family):
    model = whole_model(table(), "y ~ x + offset(o) + (1 | a) + (1 + x | b)", family, weights="w")
    points, effects = random_points(model.dim), np.ix_(*[model.groups.effects] * 2)
    assert_same_density(model.density, model.stan.density, points)
    expected = curvature(model.stan.density, points[0])[effects]
    np.testing.assert_allclose(
        model.effect_curvature(points[:1]).toarray()[effects], expected, rtol=1e-4, atol=1e-3
    )


def test_single_precision_is_refused_where_it_rounds_too_much():
    for scale, is_fine in ((1, True), (1_000_000, False)):
        model = whole_model(table().eval(f"y = y * {scale}"), "y ~ x + (1 | a) + (1 | b)", "poisson")
        assert model.in_single_precision().rounds_well(random_points(model.dim, 8)) == is_fine
