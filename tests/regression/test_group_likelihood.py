"""A group's likelihood, recovered from exact draws of its effects, against the rows that made them."""

import numpy as np
import pytest

from consensus_bary.regression.update.group_likelihood import Given, GroupLikelihood


def global_draws(rng, terms, count, slope, sd):
    features = np.vstack([np.ones(count), rng.normal(slope, 1, count)])
    sds = sd * np.exp(rng.normal(0, 0.4, (terms, count))) * np.array([1, 1e-3])[:terms, None]
    correlation = np.array([[1, 0.6], [0.6, 1]])[:terms, :terms]
    prior = np.linalg.inv(correlation)[..., None] / (sds[:, None] * sds)
    return Given(features, prior, np.exp(rng.normal(0, 0.2, count)))


def closed_form(z, x, y, given):
    """Return the mean and covariance of each group's effects, as (groups, draws, ...), in y = 0.2 βx + Zb."""
    residuals = y[:, None] - 0.2 * given.features[1][:, None] * x[:, None]
    noise = given.noise_precision[:, None]
    covariance = np.linalg.inv(given.prior_precision.T + (z.mT @ z)[:, None] * noise[..., None])
    return np.matvec(covariance, noise * (residuals @ z)), covariance


@pytest.mark.parametrize(("terms", "rows"), [(1, 6), (2, 6), (2, 1), (1, 300)])
def test_it_gives_the_closed_form_far_from_its_draws_within_its_stated_errors(terms, rows):
    rng = np.random.default_rng(0)
    groups = 30 if rows < 100 else 5
    x = rng.normal(1, 1, (groups, rows))
    y = rng.normal(size=(groups, rows))
    z = np.stack([np.ones(x.shape), 1e3 * x], -1)[..., :terms]
    before = global_draws(rng, terms, 2_000, slope=0, sd=0.8)
    after = global_draws(rng, terms, 200, slope=3, sd=0.4)
    mean, covariance = closed_form(z, x, y, before)
    effects = mean + np.matvec(np.linalg.cholesky(covariance), rng.standard_normal(mean.shape))

    likelihood = GroupLikelihood.recover(effects.mT, before)

    conditional = likelihood.conditional(after)
    mean, covariance = closed_form(z, x, y, after)
    errors = conditional.standardise(mean.mT).mean(2)
    # Three sds from 2,000 draws, a regression's error is √(10 / 2,000) = 0.07.
    assert np.abs(errors).max() < 4 * 0.07
    assert 0.5 < np.sqrt(np.mean((errors / likelihood.mean_errors(after, conditional)) ** 2)) < 1.6
    variances = np.einsum("giid->gdi", conditional.covariance)
    np.testing.assert_allclose(variances.mean(1), np.einsum("gdii->gdi", covariance).mean(1), rtol=0.15)
