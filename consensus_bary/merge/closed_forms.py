"""The merging methods that need no solver. Each takes likelihood-tempered shards and their shares.

Those that return points are smoothed into a density, so that they can be refined and sampled from.
"""

from collections.abc import Sequence

import numpy as np

from consensus_bary.core.numerics import (
    Array,
    Mixture,
    bures_barycenter,
    covariance,
    pool,
    rescaling,
    thin,
    transport_matrix,
)
from consensus_bary.core.numerics.mixture_fit import sure_gain
from consensus_bary.merge.precision import precision, product_moments, to_prior_tempered

_BANDWIDTHS = (0.85, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05)
_MAX_KERNELS = 4_000
_MAX_HELD_OUT = 1_000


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


def smooth(groups: Sequence[Array], weights: Array, mean: Array, cov: Array) -> Mixture:
    """Gaussian kernels on the pooled groups of draws, with exactly this mean and covariance.

    Kernels are as wide as held-out draws allow. If they show no shape, the result is one Gaussian.
    """
    bandwidth = _choose_bandwidth(groups, weights)
    if bandwidth is None:
        return Mixture.gaussian(mean, cov)
    return _kernels(np.vstack(pool(groups, weights, _MAX_KERNELS)), bandwidth).with_moments(mean, cov)


def _kernels(points: Array, bandwidth: float) -> Mixture:
    # Shrinking the centres makes up for the variance that the kernels add.
    mean = points.mean(0)
    centres = mean + np.sqrt(1 - bandwidth**2) * (points - mean)
    factor = bandwidth * np.linalg.cholesky(covariance(points))
    return Mixture(np.full(len(points), 1 / len(points)), centres, factor[None])


def _choose_bandwidth(groups: Sequence[Array], weights: Array) -> float | None:
    # Long blocks, because neighbouring MCMC draws would vouch for each other.
    quarters = [np.array_split(group, 4) for group in groups]
    fitted = np.vstack(pool([np.vstack(parts[::2]) for parts in quarters], weights, _MAX_KERNELS // 2))
    held_out = np.vstack(pool([np.vstack(parts[1::2]) for parts in quarters], weights, _MAX_HELD_OUT))
    if len(fitted) < 10 * (groups[0].shape[1] + 5):
        return None
    baseline = Mixture.gaussian(fitted.mean(0), covariance(fitted)).log_prob(held_out)
    even = np.full(len(held_out), 1 / len(held_out))
    gains = [sure_gain(_kernels(fitted, b).log_prob(held_out) - baseline, even, 2) for b in _BANDWIDTHS]
    return _BANDWIDTHS[np.argmax(gains)] if max(gains) > 0 else None
