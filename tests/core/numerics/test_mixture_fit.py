import numpy as np
import pytest
from scipy import stats

from consensus_bary.core.numerics.mixture import Mixture
from consensus_bary.core.numerics.mixture_fit import ImaginaryPoints, fit_mixture, sure_gain

START = Mixture(np.full(2, 0.5), np.array([[-1.0], [1.0]]), np.ones((2, 1, 1)))


@pytest.mark.parametrize("shrinks_means", [False, True])
def test_weighted_points_give_the_mixture_that_weighs_them(shrinks_means):
    grid = np.linspace(-6, 6, 2001)
    density = 0.3 * stats.norm.pdf(grid, -2, 0.5) + 0.7 * stats.norm.pdf(grid, 1, 0.8)
    fit = fit_mixture(grid[:, None], START, ImaginaryPoints(1, 1, shrinks_means), counts=1e4 * density)
    found = [fit.weights, fit.means.ravel(), fit.factors.ravel()]
    np.testing.assert_allclose(found, [[0.3, 0.7], [-2, 1], [0.5, 0.8]], atol=1e-4)


@pytest.mark.parametrize(("shrinks_means", "mean", "scatter"), [(False, 4, 0), (True, 3, 6)])
def test_imaginary_points_keep_a_repeated_point_from_collapsing(shrinks_means, mean, scatter):
    fit = fit_mixture(np.full((6, 1), 4.0), np.ones((1, 6)), ImaginaryPoints(2, 0.5, shrinks_means))
    assert [fit.mean[0], fit.cov[0, 0]] == pytest.approx([mean, (scatter + 2 * 0.5) / 8], rel=1e-4)


def test_a_sure_gain_is_the_mean_less_its_standard_errors():
    gains = np.random.default_rng(0).normal(size=50)
    assert sure_gain(gains, np.full(50, 1 / 50), 2) == pytest.approx(
        gains.mean() - 2 * stats.sem(gains, ddof=0)
    )


def test_points_that_ran_far_off_still_give_a_mixture():
    """Chains on an improper shard end up so. Their sums of squares then lose every digit of their spread."""
    for seed in range(10):
        points = 1e10 + np.random.default_rng(seed).normal(size=(500, 3))
        fitted = fit_mixture(points, np.ones((1, 500)), ImaginaryPoints(1.0, 1.0, shrinks_means=False))
        np.testing.assert_allclose(fitted.mean, 1e10, rtol=1e-8)
        assert np.isfinite(fitted.log_prob(points)).all()
