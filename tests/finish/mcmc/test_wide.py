import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import consensus_bary as cb
from consensus_bary.core.numerics import Mixture
from consensus_bary.finish.mcmc.wide import WideTransform
from tests.finish.mcmc.maps import check_map
from tests.support import matrix

SHAPES = np.array([1.0, 3.0, 50.0])


def log_gammas(points):
    return (SHAPES * points - np.exp(points)).sum(1), SHAPES - np.exp(points)


def test_each_axis_is_mapped_to_its_own_skewed_law():
    transform = WideTransform(Mixture.gaussian(np.log(SHAPES), np.diag(1 / SHAPES)), log_gammas)
    scores = np.array([[-2.0], [0.3], [2.0]]).repeat(3, axis=1)
    mapped = transform.place(np.zeros(3, int), scores).points
    straight = np.log(SHAPES) + scores / np.sqrt(SHAPES)
    own, without = (
        np.abs(stats.norm.ppf(stats.loggamma.cdf(x, SHAPES)) - scores) for x in (mapped, straight)
    )
    assert (own.max(0) < without.max(0) / 4).all()


@pytest.mark.parametrize("position", [[0.1, -1.0, 2.2], [-5.0, 3.7, 0.0]], ids=["near", "far"])
def test_the_jacobian_the_gradient_and_the_inverse_are_those_of_the_map(position):
    fit = Mixture.gaussian(np.log(SHAPES), 0.1 + np.diag(1 / SHAPES))
    excess = check_map(WideTransform(fit, log_gammas), log_gammas, np.array(position), 1e-6, 1e-5)
    assert excess == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_factor_of_many_thin_levels_agrees_with_quadrature():
    rng, level = np.random.default_rng(0), np.arange(520) % 130
    table = pd.DataFrame({"level": [f"l{k:03}" for k in level], "y": rng.poisson(0.6, 520)})
    result = cb.run(
        table, formula="y ~ 0 + level", family="poisson", method="gaussian", workers=1, out_draws=4_000
    )
    assert (result.verdict, result.metrics["finish"], result.metrics["engine"]) == (
        "ok",
        "exact",
        "Laplace's method",
    )
    # Under the default prior, the levels are independent given their common mean.
    grid = np.linspace(-20, 5, 2_501)
    common = np.linspace(-4, 2, 121)
    counts = np.bincount(level, table.y)
    likelihoods = softmax(np.outer(counts, grid) - 4 * np.exp(grid), axis=1)
    priors = stats.norm.pdf(grid, common[:, None], 2.5 / np.sqrt(2) * (129 / 10) ** 0.25)
    evidence = likelihoods @ priors.T
    of_common = softmax(np.log(evidence).sum(0) - (common / 2.5) ** 2 / 2)
    weights = likelihoods * ((of_common / evidence) @ priors)
    means = weights @ grid
    standard = (matrix(result.posterior) - means) / np.sqrt(weights @ grid**2 - means**2)
    # The worst of 130, from 2,000 effective draws or more.
    assert np.abs(standard.mean(0)).max() < 4.5 / 2_000**0.5
    assert np.abs(standard.std(0) - 1).max() < 4.5 / 2_000**0.5
