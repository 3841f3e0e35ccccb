"""Points of one model under two standardisations."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

from consensus_bary.output.folder.files import as_saved
from consensus_bary.regression.specification import Specification
from consensus_bary.regression.update.conversion import Conversion
from tests.regressions import load


def regression(seed, formula, family):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(3 * seed, 1 + seed, (200, 3)), columns=["x", "z", "w"])
    table = table.assign(g=np.arange(200) % 20, h=np.arange(200) % 5, y=rng.integers(1, 5, 200) * (1 + seed))
    training = load(table.assign(level=table.y // (1 + seed)), formula, family).split(1).training
    return Specification.from_json(as_saved(training.specification), training.encoding.family).regression


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + z", "student"),
        ("level ~ x", "ordinal"),
        ("y ~ 0 + x", "zero-inflated-negbin"),
        ("y ~ x + (1 + x + z | g) + (0 + w | g) + (1 + x || h)", "gaussian"),
    ],
)
def test_a_converted_point_has_the_same_values(formula, family):
    whole, part, rng = (
        regression(0, formula, family),
        regression(1, formula, family),
        np.random.default_rng(0),
    )
    conversion, names = Conversion(whole, part), whole.global_layout.names
    points = rng.normal(0, 0.5, (6, whole.global_dim))
    values = whole.constrain(points, names)
    np.testing.assert_allclose(part.constrain(conversion(points), names), values, atol=1e-9)
    np.testing.assert_allclose(whole.unconstrain(values), points, atol=1e-9)
    np.testing.assert_allclose(conversion.inverse(conversion(points), rng), points, atol=1e-9)
    direction = rng.normal(size=(1, whole.global_dim))
    numeric = approx_fprime(points[0], lambda at: conversion(at[None])[0] @ direction[0], 1e-7)
    np.testing.assert_allclose(conversion.pull_back(points[:1], direction)[0], numeric, atol=1e-4)
