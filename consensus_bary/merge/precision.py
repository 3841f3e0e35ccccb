"""Precision weighting: the product of Gaussian shards, and the two ways of tempering them."""

from collections.abc import Callable, Sequence

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, covariance, symmetric
from consensus_bary.core.numerics.scores import ScoreLine

PriorGradient = Callable[[Array], Array]
_LEAST_PRECISION = 0.25


def precision(draws: Array) -> Array:
    """The inverse covariance, without the upward bias that inverting an estimate has."""
    count, dim = draws.shape
    if count <= dim + 2:
        raise InputError(
            f"{count} draws cannot give a precision in {dim} dimensions. "
            'Sample more, or use the method "gaussian".'
        )
    try:
        inverse_factor = np.linalg.inv(np.linalg.cholesky(covariance(draws)))
    except np.linalg.LinAlgError:
        raise InputError(
            "One set of draws has no spread in a direction where the others do, so it has no precision. "
            'Check that its chains moved, or use the method "gaussian".'
        ) from None
    return inverse_factor.T @ inverse_factor * (count - dim - 2) / (count - 1)


def product_moments(shards: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """Mean and covariance of Π pₖ^αₖ, the full posterior, for Gaussian likelihood-tempered shards pₖ."""
    precisions = [weight * precision(shard) for shard, weight in zip(shards, weights, strict=True)]
    cov = symmetric(np.linalg.inv(np.sum(precisions, axis=0)))
    origin = shards[0].mean(0)
    linear_terms = [part @ (shard.mean(0) - origin) for part, shard in zip(precisions, shards, strict=True)]
    return origin + cov @ np.sum(linear_terms, axis=0), cov


def rescale_spread(draws: Array, factor: float) -> Array:
    mean = draws.mean(0)
    return mean + factor * (draws - mean)


def to_likelihood_tempered(shard: Array, weight: float) -> Array:
    """Raising a Gaussian shard's density to the power 1/α narrows it by √α."""
    return rescale_spread(shard, np.sqrt(weight))


def temper_whole_prior(
    shard: Array, weight: float, prior: PriorGradient, least_share: float = -np.inf
) -> Array:
    """From prior × likelihood to prior × likelihood^(1/α), with the log prior quadratic over the shard.

    The likelihood is taken to have at least `least_share` of the shard's precision, in every direction.
    """
    count, dim = shard.shape
    mean = shard.mean(0)
    surplus = 1 / weight - 1
    factor = np.linalg.cholesky(np.linalg.inv(precision(shard)))
    white = np.linalg.solve(factor, (shard - mean).T).T
    some = slice(None, None, max(1, count // (100 + 10 * dim)))
    line = ScoreLine.through(white[some], prior(shard[some]) @ factor)
    # The prior's share of the shard's precision, along each axis. Only noise or a poor fit puts it above 1.
    shares, axes = np.linalg.eigh(line.precision)
    tempered = np.maximum(1 + surplus * np.maximum(1 - shares, least_share), _LEAST_PRECISION)
    moved = white @ axes / np.sqrt(tempered) - surplus * line.score @ axes / tempered
    return mean + moved @ (factor @ axes).T


def to_prior_tempered(shard: Array, weight: float) -> Array:
    return rescale_spread(shard, 1 / np.sqrt(weight))


def implied_weights(prior_tempered: Sequence[Array]) -> Array:
    """Each shard's share of the data, read from its width: variance falls as 1/nₖ."""
    log_variances = np.array([np.log(shard.var(0, ddof=1)).mean() for shard in prior_tempered])
    shares = np.exp(log_variances.min() - log_variances)
    return shares / shares.sum()
