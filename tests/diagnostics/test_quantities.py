"""The checks on derived quantities, on densities whose answers are known."""

import numpy as np
import pytest
from scipy import special, stats

from consensus_bary.core.draws import Layout, Variable
from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.importance import ImportanceSample
from consensus_bary.diagnostics.quantities import Quantities, quantity_gap, uncertain_quantities

DIM, ROWS, POINTS = 10, 300, 4_000


def log_rates(shapes):
    """Return the density of the logs of independent gamma variables, and the Gaussian with its moments."""

    def density(points):
        return (shapes * points - np.exp(points)).sum(1), shapes - np.exp(points)

    return density, Mixture.gaussian(special.digamma(shapes), np.diag(special.polygamma(1, shapes)))


def gap_of(shapes, derive, seed):
    """`derive` returns a dict of (point, entry) arrays, from the points and a random generator."""
    rng = np.random.default_rng(seed)
    density, fit = log_rates(shapes)
    points = fit.sample(POINTS, rng)
    layout = Layout(
        tuple(Variable.of_shape(name, v.shape[1:]) for name, v in derive(points[:1], rng).items())
    )
    quantities = Quantities(
        layout, values=lambda x, columns: np.hstack([*derive(x, rng).values()])[:, columns]
    )
    return quantity_gap(ImportanceSample(fit, points, *density(points)), density, quantities, rng)


def replicates(points, rng):
    """Heavy-tailed and rare outcomes, whose sample sds are mostly noise."""
    size = (len(points), ROWS)
    return {
        "y_rep": points[:, [1]] + rng.standard_t(1.5, size),
        "rare": 1.0 * (rng.random(size) < 1e-3),
        "constant": np.ones((len(points), 1)),
        "undefined": np.full((len(points), 1), np.nan),
    }


@pytest.mark.parametrize("seed", range(3))
def test_one_sd_that_the_fit_understates_is_found_among_noisy_ones(seed):
    shapes = np.r_[5.0, np.full(DIM - 1, 100.0)]
    gap = gap_of(shapes, lambda x, rng: replicates(x, rng) | {"wait": np.exp(-x)}, seed)
    fitted = stats.lognorm(np.sqrt(special.polygamma(1, 5)), scale=np.exp(-special.digamma(5)))
    # The gap is given less two standard errors, so it may fall well short of the truth but hardly exceed it.
    assert gap.parameter == "wait[0]"
    assert 0.05 < gap.gap < stats.invgamma(5).std() / fitted.std() - 1 + 0.03


@pytest.mark.parametrize("seed", range(3))
def test_noise_raises_no_alarm_however_many_the_quantities(seed):
    gap = gap_of(np.full(DIM, 100.0), replicates, seed)
    assert gap is None or gap.gap < 0.05


def test_a_random_quantity_is_checked_too():
    shapes = np.r_[4.0, np.full(DIM - 1, 100.0)]
    gap = gap_of(shapes, lambda x, rng: {"count": rng.poisson(20 * np.exp(-x[:, :1])).astype(float)}, 0)
    assert gap.gap > 0.05


def test_only_an_sd_that_matters_is_called_uncertain():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(4, 1_000, 40))
    chains = {
        "ratio": normal[..., :1] / normal[..., 1:2],
        "is_rare": 1.0 * (normal[..., :1] > 3),
        "overflows": np.where(normal[..., :1] > 3, np.nan, 1.0),
        "y_rep": rng.standard_t(1.5, normal.shape),
        "chance": special.expit(np.r_[-25, np.zeros(39)] + 3 * normal),
        "expected": np.exp(np.r_[3, np.full(39, 0.1)] * normal),
    }
    layout = Layout(tuple(Variable.of_shape(name, values.shape[2:]) for name, values in chains.items()))
    found = uncertain_quantities(np.dstack([*chains.values()]), Quantities(layout, 40, ("y_rep",)))
    assert {spread.parameter for spread in found} == {"ratio[0]", "expected[0]"}
