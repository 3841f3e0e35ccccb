"""Large crossed terms, against the dense precision matrix that they avoid."""

import numpy as np
import pandas as pd
import pytest

from consensus_bary.finish.mcmc.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.curvature import Curvature
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.finish.mcmc.multilevel.variational import VariationalFit
from consensus_bary.latent import elimination
from consensus_bary.latent.conditional import Conditional
from consensus_bary.latent.prior import Prior
from tests.finish.mcmc.maps import states_at
from tests.regressions import whole_model

FORMULAS = [
    "y ~ x + (1 | person) + (1 | item)",
    "y ~ x + (1 | person) + (1 | item) + (1 | school)",
    "y ~ x + (1 + x | person) + (1 + x | item) + (1 | day) + (1 | school)",
]


@pytest.fixture(autouse=True)
def _few_levels_count_as_many(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_DENSE_LEVELS", 40)


def ratings():
    """People rate only their own school's items, which leaves a slow direction for each school."""
    rng, rows = np.random.default_rng(0), 2_400
    person = rng.integers(200, size=rows)
    item, day = 20 * (person % 6) + rng.integers(20, size=rows), rng.integers(50, size=rows)
    y = rng.normal(size=200)[person] + rng.normal(size=120)[item] + rng.normal(size=rows)
    return pd.DataFrame(
        {"person": person, "item": item, "day": day, "school": person % 6, "x": rng.normal(size=rows), "y": y}
    )


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_effects_given_the_globals_are_close_to_standard_normal(formula):
    model = whole_model(ratings(), formula)
    groups, count = model.groups, len(model.groups.effects)
    theta, zeros = np.full(len(groups.globals), -0.3), np.zeros(count)
    precision = Curvature(model).measure(theta, zeros[None], zeros + 1)
    prior = Prior.measure(model.density, groups.terms, groups.variance, theta)
    conditional = Conditional.around(groups.terms, prior, precision, zeros)
    placed = conditional.place(np.tile(theta, (count, 1)), np.eye(count))
    root = placed.effects
    white = root @ precision @ root.T
    assert conditional.deflation.scales.max() > 2
    assert np.abs(np.log(np.linalg.eigvalsh(white))).max() < 0.6
    if "school" in formula:  # its few effects have their exact marginal law
        np.testing.assert_allclose(white[:6], np.eye(6, count), atol=0.01)
    assert placed.log_jacobians[0] == pytest.approx(np.linalg.slogdet(root)[1])


@pytest.mark.slow
def test_the_gradient_and_the_inverse_are_those_of_the_map():
    model, rng = whole_model(ratings(), FORMULAS[-1]), np.random.default_rng(1)
    transform = (
        VariationalFit(model, 0).start(Marginal.near(np.full(len(model.groups.globals), -0.5))).transform
    )
    mixture, position = ModeMixture((transform,), np.zeros(1)), rng.standard_normal(model.dim)
    steps = 1e-6 * rng.standard_normal((5, model.dim))
    state, ups, downs = (
        states_at(mixture, model.density, position + h) for h in (0 * steps[:1], steps, -steps)
    )
    np.testing.assert_allclose(transform.locate(state.points)[0][0], position, atol=1e-6)
    np.testing.assert_allclose(
        (ups.log_densities - downs.log_densities) / 2, steps @ state.forces[0], rtol=1e-3
    )
