"""The working sample against the density of all the rows, on tables where a uniform sample would fail."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.peaks import laplace_approximation
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.subsampling import Subsampling
from consensus_bary.models.full_density import FullDensity
from consensus_bary.regression.integrated.integral import Rule
from consensus_bary.regression.remainders import STEPS, Quota, remainders, sampling_weights
from tests.regressions import Here, load

ROWS = 40_000


def table_of(family):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, ROWS))
    outcomes = {
        "bernoulli": rng.binomial(1, expit(-1 + 0 * x)),
        "gaussian": 5 + x + 3 * noise + np.repeat(2 * noise[::-1], 6)[:ROWS],
        "student": x + rng.standard_t(4, ROWS),
        "gamma": rng.gamma(3, np.exp(0.2 * x)),
        "ordinal": np.digitize(x + rng.logistic(size=ROWS), [-1, 1, 1.002]),
    }
    y = outcomes.get(family, rng.poisson(np.exp(0.3 * x)))
    return pd.DataFrame(
        {"x": x, "y": y, "w": rng.integers(1, 4, ROWS), "g": np.arange(ROWS) // 6, "o": noise / 9}
    )


def prepared(table, formula, family, **options):
    density = FullDensity(load(table, formula, family, **options).split(2), Here())
    if integrated := density.model.integrated:
        density.given = (Rule((7,) * len(integrated.limits.terms)),)
    fit = laplace_approximation(density, np.zeros(len(density.model.labels)))
    subsampling = Subsampling(density, 0, is_wanted=True)
    fit = subsampling.draw_near(fit)
    subsampling.complete()
    return density, subsampling, fit


def posterior_from(fit):
    return Posterior(None, [], {}, fit, points=fit.sample(4_000, np.random.default_rng(1)))


def errors_at(density, points):
    return density.working.density(points, *density.given)[0] - density.under(*density.given)(points)[0]


@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        ("poisson", "y ~ x + offset(o)", {"weights": "w"}),
        ("gaussian", "y ~ x + offset(o)", {}),
        ("negbin", "y ~ x", {}),  # with no overdispersion, so that log(phi) is far from quadratic
        ("gamma", "y ~ x", {}),
        ("student", "y ~ x", {}),
        ("ordinal", "y ~ x", {}),  # with a rare level
        ("gaussian", "y ~ x + (1 | g)", {}),
        pytest.param("poisson", "y ~ x + (1 | g)", {"weights": "w"}, marks=pytest.mark.slow),
    ],
)
def test_it_has_the_density_of_all_the_rows_near_the_posterior(family, formula, options):
    density, subsampling, fit = prepared(table_of(family), formula, family, **options)
    points = fit.sample(12, np.random.default_rng(2))
    assert errors_at(density, points).std() < 0.05  # in nats, which moves a mean by as many sds at most
    step = 1e-5 * fit.factor[:, -1]
    (up, down, _), gradients = density.working.density(points[0] + np.outer([1, -1, 0], step), *density.given)
    assert (up - down) / 2 == pytest.approx(gradients[2] @ step, rel=0.01)
    assert subsampling.suits(fit) and not subsampling.suits(fit.affine(np.eye(fit.dim), 3 * fit.factor[:, 0]))


def hard_table():
    """A level of five rows without events, and a row that rules out slopes from 2.5 sds up."""
    table = table_of("bernoulli").assign(rare=1.0 * (np.arange(ROWS) < 5))
    table.loc[:4, "y"] = 0
    slope, error = np.cov(table.x, table.y)[0, 1] / table.y.var(), (ROWS * table.y.var()) ** -0.5
    table.loc[9, ["x", "y", "o"]] = 2_000, 0, -2_000 * (slope + 2.5 * error)
    return table.assign(o=table.o.where(table.index == 9, 0))


def test_the_rows_of_a_rare_level_and_a_row_that_matters_only_in_a_tail_are_taken():
    density, subsampling, fit = prepared(hard_table(), "y ~ x + rare + offset(o)", "bernoulli")
    far = fit.mean + 4 * np.vstack([fit.factor.T, -fit.factor.T])
    assert np.ptp(errors_at(density, far)) < 0.2
    assert subsampling.accepts(posterior := posterior_from(fit))
    assert subsampling.recorded_in(posterior).evidence["working_sample"]["rows"] < ROWS / 10


@pytest.mark.parametrize("formula", ["y ~ x + rare", "y ~ x + offset(o)"])
def test_a_uniform_sample_that_misses_such_rows_is_given_up(formula, monkeypatch):
    def blind(remainders, quota, rng):
        return 16.0 * (np.arange(len(remainders)) % 16 == 15) * (remainders < 1e-3)

    monkeypatch.setattr("consensus_bary.regression.model.sampling_weights", blind)
    table = hard_table()
    density, subsampling, fit = prepared(
        table if "offset" in formula else table.drop(9), formula, "bernoulli"
    )
    assert not subsampling.accepts(posterior := posterior_from(fit))
    assert density.working is None and not subsampling.is_possible
    assert not subsampling.recorded_in(posterior).evidence["working_sample"]["used"]


def test_far_points_are_left_to_all_the_rows():
    density, _, fit = prepared(table_of("poisson"), "y ~ x", "poisson")
    density.working, before = replace(density.working, constant=1e6), density.evaluations
    points = fit.mean + np.outer([1, 30], fit.factor[:, 0])
    values = density(points)[0]
    assert density.evaluations == before + 1
    assert (np.abs(values - density.under()(points)[0]) > 1).tolist() == [True, False]


def test_no_sample_is_drawn_around_a_fit_that_is_far_too_wide():
    density, subsampling, fit = prepared(table_of("poisson"), "y ~ x", "poisson")
    subsampling.draw_near(Mixture.gaussian(fit.mean, 1e5 * fit.cov))
    subsampling.complete()
    assert density.working is None


def test_a_remainder_is_what_a_cubic_term_adds_two_sds_out():
    values = np.column_stack(
        [3 - STEPS + STEPS**2, STEPS**2 + 0.1 * STEPS**3, np.where(STEPS > 4, -np.inf, 0)]
    )
    np.testing.assert_allclose(remainders(values, 1), [0, 0.8, 1e3], atol=1e-12)


def test_the_weights_are_unbiased_and_keep_the_error_at_its_aim():
    rng = np.random.default_rng(0)
    sizes = 1e-4 * rng.pareto(1.0, 5_000)
    totals = np.array([sampling_weights(sizes, Quota(1.0, 1e-3, 0), rng) @ sizes for _ in range(400)])
    assert 0.01 < totals.std() < 0.02 * (1 + 4 / 800**0.5)
    assert totals.mean() == pytest.approx(sizes.sum(), abs=4 * totals.std() / 20)
