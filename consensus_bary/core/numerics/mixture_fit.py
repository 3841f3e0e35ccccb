"""Fit a Gaussian mixture to standardised points by expectation-maximisation, and score it on others."""

from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics.arrays import Array
from consensus_bary.core.numerics.mixture import Mixture

_ROUNDS = 40
_ROUNDING = 1e-14


class ImaginaryPoints(NamedTuple):
    """Added to each component, so that none collapses onto a repeated point."""

    number: float
    variance: float
    shrinks_means: bool  # towards the origin


GENTLE_PRIOR = ImaginaryPoints(number=3, variance=1, shrinks_means=True)


def fit_mixture(
    points: Array, start: Mixture | Array, prior: ImaginaryPoints, counts: Array | float = 1.0
) -> Mixture:
    """`start` is a mixture, or each component's share of each point. `counts` weighs the points."""
    # A log density is linear in the features (x xᵀ, x, 1), so each half of a round is one product.
    extended = np.column_stack([points, np.ones(len(points))])
    dim = points.shape[1]
    features = (extended[:, :, None] * extended[:, None, :]).reshape(len(points), -1)
    mixture = start if isinstance(start, Mixture) else _maximise(start * counts @ features, dim, prior)
    for _ in range(_ROUNDS if len(mixture.weights) > 1 else 1):
        logits = _log_density_coefficients(mixture) @ features.T
        shares = np.exp(np.maximum(logits - logits.max(axis=0), -50))
        mixture = _maximise(shares / shares.sum(axis=0) * counts @ features, dim, prior)
    return mixture


def fit_components(
    points: Array,
    weights: Array,
    count: int,
    rng: np.random.Generator,
    prior: ImaginaryPoints = GENTLE_PRIOR,
    known: Mixture | None = None,
) -> Mixture:
    """So many, which start at random points, beside any that are `known`. Only effective points count."""
    weights = weights / weights.sum()
    means = points[rng.choice(len(points), count, replace=False, p=weights)]
    start = Mixture(np.full(count, 1 / count), means, np.tile(np.eye(points.shape[1]), (count, 1, 1)))
    start = Mixture.joined([start, known], np.ones(2)) if known else start
    return fit_mixture(points, start, prior, weights / (weights @ weights))


def best_shape(
    baseline: Mixture, candidates: list[Mixture], points: Array, weights: Array, least_gain: float = 0.0
) -> Mixture | None:
    """The one that surely gains most on these held-out points, in nats for each, if that is enough."""
    weights = weights / weights.sum()
    logs = baseline.log_prob(points)
    gains = [sure_gain(candidate.log_prob(points) - logs, weights) for candidate in candidates]
    return candidates[int(np.argmax(gains))] if max(gains) > least_gain else None


def sure_gain(gains: Array, weights: Array, standard_errors: float = 1) -> float:
    """The weighted mean of held-out gains in log density, less so many of its standard errors."""
    average = weights @ gains
    return float(average - standard_errors * np.sqrt(weights**2 @ (gains - average) ** 2))


def _maximise(sums: Array, dim: int, prior: ImaginaryPoints) -> Mixture:
    sums = sums.reshape(-1, dim + 1, dim + 1)
    shrinkage = prior.number * prior.shrinks_means
    counts = sums[:, -1, -1] + (shrinkage or 1e-6)  # An empty component needs a mean too.
    means = sums[:, -1, :-1] / counts[:, None]
    totals = counts + (prior.number - shrinkage)
    scatter = sums[:, :-1, :-1] - (counts + shrinkage)[:, None, None] * means[:, :, None] * means[:, None, :]
    # That difference is rounded by a share of the sums, which far from the origin could make it indefinite.
    scatter += _ROUNDING * dim * sums[:, :-1, :-1] * np.eye(dim)
    covariances = (scatter + prior.number * prior.variance * np.eye(dim)) / totals[:, None, None]
    return Mixture(totals / totals.sum(), means, np.linalg.cholesky(covariances))


def _log_density_coefficients(mixture: Mixture) -> Array:
    inverses = np.linalg.inv(mixture.factors)
    standardise = np.concatenate([inverses, -inverses @ mixture.means[:, :, None]], axis=2)
    coefficients = -np.swapaxes(standardise, 1, 2) @ standardise / 2
    coefficients[:, -1, -1] += np.log(mixture.weights) - np.linalg.slogdet(mixture.factors)[1]
    return coefficients.reshape(len(coefficients), -1)
