"""A density for pooled draws, so that methods which return points can be refined and sampled again."""

from collections.abc import Sequence

import numpy as np

from consensus_bary.core.arrays import Array
from consensus_bary.core.gaussian import covariance
from consensus_bary.core.mixture import Mixture

_BANDWIDTHS = (0.85, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05)
_MAX_KERNELS = 4_000
_MAX_HELD_OUT = 1_000


def smooth(groups: Sequence[Array], weights: Array, mean: Array, cov: Array) -> Mixture:
    """Gaussian kernels on the pooled groups of draws, with exactly this mean and covariance.

    Kernels are as wide as held-out draws allow. If they show no shape, the result is one Gaussian.
    """
    bandwidth = _choose_bandwidth(groups, weights)
    if bandwidth is None:
        return Mixture.gaussian(mean, cov)
    return _kernels(_pool(groups, weights, _MAX_KERNELS), bandwidth).with_moments(mean, cov)


def thin(points: Array, count: int) -> Array:
    """At most `count` evenly spaced rows."""
    return points[np.linspace(0, len(points) - 1, min(count, len(points))).astype(int)]


def _pool(groups: Sequence[Array], weights: Array, limit: int) -> Array:
    """Rows from each group in proportion to its weight."""
    total = min([limit] + [len(group) / w for group, w in zip(groups, weights, strict=True) if w > 0])
    return np.concatenate([thin(group, round(total * w)) for group, w in zip(groups, weights, strict=True)])


def _kernels(points: Array, bandwidth: float) -> Mixture:
    # Shrinking the centres makes up for the variance that the kernels add.
    mean = points.mean(0)
    centres = mean + np.sqrt(1 - bandwidth**2) * (points - mean)
    factor = bandwidth * np.linalg.cholesky(covariance(points))
    return Mixture(np.full(len(points), 1 / len(points)), centres, factor[None])


def _choose_bandwidth(groups: Sequence[Array], weights: Array) -> float | None:
    # Long blocks, because neighbouring MCMC draws would vouch for each other.
    quarters = [np.array_split(group, 4) for group in groups]
    fitted = _pool([np.concatenate(parts[::2]) for parts in quarters], weights, _MAX_KERNELS // 2)
    held_out = _pool([np.concatenate(parts[1::2]) for parts in quarters], weights, _MAX_HELD_OUT)
    if len(fitted) < 10 * (groups[0].shape[1] + 5):
        return None
    baseline = Mixture.gaussian(fitted.mean(0), covariance(fitted)).log_prob(held_out)
    best, best_gain = None, 0.0
    for bandwidth in _BANDWIDTHS:
        gains = _kernels(fitted, bandwidth).log_prob(held_out) - baseline
        sure_gain = gains.mean() - 2 * gains.std() / np.sqrt(len(gains))
        if sure_gain > best_gain:
            best, best_gain = bandwidth, sure_gain
    return best
