"""Mixtures and torch distributions. Along shared independent axes, averaging quantiles is exact."""

import numpy as np
import pytest
import torch
from torch import distributions

import consensus_bary as cb

LEVELS = (np.arange(1000) + 0.5) / 1000
UNSETTLED = pytest.mark.filterwarnings("ignore:The barycenter did not converge")


def quantile_error(points, inputs):
    """Marginal W₂², in percent of variance."""
    exact = np.mean([np.quantile(x, LEVELS, axis=0) for x in inputs], axis=0)
    return 100 * np.mean((np.quantile(points, LEVELS, axis=0) - exact) ** 2) / exact.var(axis=0).mean()


@pytest.mark.slow
def test_auto_fits_a_mixture_that_beats_both_closed_forms(rng):
    size = (20_000, 2)
    two_modes = rng.choice([-1.2, 1.2], size) + rng.normal(0, 0.35, size)
    inputs = [rng.exponential(1, size), -rng.gamma(2, 0.7, size), two_modes]
    rotation = np.array([[0.8, 0.6], [-0.6, 0.8]])

    def error(**options):
        fit = cb.barycenter([x @ rotation for x in inputs], **options)
        return quantile_error(fit.sample(100_000) @ rotation.T, inputs)

    assert error(family="auto") < 0.6 < 1.5 < min(error(method="gaussian"), error(method="location-scatter"))


@pytest.mark.parametrize("shape", [(3, 3000, 2), (2, 200, 100), (5, 60, 20)])
def test_auto_keeps_a_gaussian_for_gaussian_draws(rng, shape):
    assert cb.barycenter(list(rng.standard_normal(shape)), family="auto").info["family"] == "gaussian"


def test_auto_is_not_misled_by_repeated_draws(rng):
    sticky = np.repeat(rng.standard_normal((4, 100, 3)), 20, axis=1)
    assert cb.barycenter(list(sticky), family="auto").info["family"] == "gaussian"


@pytest.mark.slow
def test_two_components_find_the_modes_between(rng):
    inputs = [rng.choice([-gap, gap], 5000) + rng.normal(0, 0.5, 5000) for gap in (2, 4)]
    mixture = cb.barycenter(inputs, family="mixture", components=2, batch_size=64, tolerance=0.2).mixture
    # A mode's share has a standard error of 0.005.
    np.testing.assert_allclose(mixture.weights, 0.5, atol=0.03)
    np.testing.assert_allclose(np.sort(mixture.means[:, 0]), [-3, 3], atol=0.15)


@pytest.mark.slow
@UNSETTLED
@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_a_torch_family_finds_its_parameter(gradient):
    inputs = [distributions.Exponential(1.0), distributions.Exponential(1 / 3)]
    start = distributions.Exponential(1.0)
    fit = cb.barycenter(inputs, family=start, gradient=gradient, steps=400, batch_size=64)
    assert 1 / fit.info["parameters"]["rate"] == pytest.approx(2, rel=0.06)
    assert fit.sample(100).min() > 0
    assert fit.log_prob([-1.0, 1.0]) == pytest.approx([-np.inf, -np.log(fit.mean[0]) - 1 / fit.mean[0]])


def test_samplers_serve_as_inputs():
    inputs = [
        distributions.MultivariateNormal(torch.zeros(2), torch.eye(2)),
        lambda count, rng: rng.normal(3, 2, (count, 2)),
        lambda count: np.random.default_rng(0).normal(6, 3, (count, 2)),
    ]
    fit = cb.barycenter(inputs)
    assert cb.bw_uvp(fit, (np.full(2, 3.0), 4 * np.eye(2))) < 0.01
    assert (cb.barycenter(inputs).mean == fit.mean).all()
