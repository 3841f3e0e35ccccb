"""The merging methods that need no solver. Each takes likelihood-tempered shards and their shares."""

import numpy as np

from consensus_bary.core.numerics import (
    Array,
    Mixture,
    bures_barycenter,
    covariance,
    rescaling,
    thin,
    transport_matrix,
)
from consensus_bary.merge.precision import precision, product_moments, to_prior_tempered
from consensus_bary.merge.smoothing import smooth


def barycenter_moments(shards: list[Array], weights: Array) -> tuple[Array, Array]:
    mean = weights @ [shard.mean(0) for shard in shards]
    return mean, bures_barycenter([covariance(shard) for shard in shards], weights)


def gaussian(shards: list[Array], weights: Array) -> Mixture:
    """The closed-form Bures barycenter of the shards' means and covariances."""
    return Mixture.gaussian(*barycenter_moments(shards, weights))


def location_scatter(shards: list[Array], weights: Array) -> Mixture:
    """Each shard's draws carried to the Bures barycenter by their optimal linear map, and pooled."""
    mean, cov = barycenter_moments(shards, weights)
    aligned = [(shard - shard.mean(0)) @ transport_matrix(covariance(shard), cov) for shard in shards]
    return smooth(aligned, weights, mean, cov)


def swiss(shards: list[Array], weights: Array) -> Mixture:
    """SwISS (Vyner and others, 2023): pool the draws, rescaled to the precision-weighted moments."""
    mean, cov = product_moments(shards, weights)
    rescaled = [(shard - shard.mean(0)) @ rescaling(covariance(shard), cov).T for shard in shards]
    return smooth(rescaled, weights, mean, cov)


def consensus(shards: list[Array], weights: Array) -> Mixture:
    """Consensus Monte Carlo (Scott and others, 2016): precision-weighted averages of a draw per shard."""
    mean, cov = product_moments(shards, weights)
    wide = [to_prior_tempered(shard, w) for shard, w in zip(shards, weights, strict=True) if w > 0]
    count = min(map(len, wide))
    averages = np.sum([thin(shard - shard.mean(0), count) @ precision(shard) for shard in wide], axis=0) @ cov
    return smooth([averages], np.ones(1), mean, cov)
