"""How far shards' estimates lie from one another, and from the result, against their own uncertainty.

`widths` are the factors that make each shard's draws as wide as its own rows leave its posterior.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2

from consensus_bary.core.numerics import Array, Indices

# Coordinates are compared so many at a time, few enough for the draws to give their covariance.
_BLOCK_SIZES = (3, 20)
_DRAWS_PER_COORDINATE = 20
_FALSE_ALARMS = 1e-3
_LEAST_RATIO = 2.0  # a smaller one may come from shards that are not Gaussian
_WIDEST_LOG_SCALE = 30.0


def scatter_ratios(
    shards: Sequence[Array], widths: Array, owners: np.ndarray, effective_draws: float
) -> dict[str, float]:
    """Cochran's (1954) Q over its degrees of freedom, for each variable that `owners` gives a coordinate.

    It is near one, or below, if the shards estimate one thing. A variable is compared given the smallest
    ones, since an uncertain mean or scale would hide how much its effects differ.
    """
    sizes = Counter(owners.tolist())
    most = int(np.clip(effective_draws / _DRAWS_PER_COORDINATE, *_BLOCK_SIZES))
    owner_sizes = np.array([sizes[name] for name in owners])
    smallest = np.argsort(owner_sizes, kind="stable")[:most]
    ratios = {}
    for name, size in sizes.items():
        given = smallest[owner_sizes[smallest] < size]
        total = 0.0
        conditions = [shard[:, given] for shard in shards]
        for block in np.array_split(np.flatnonzero(owners == name), math.ceil(size / most)):
            joint = list(map(np.hstack, zip(conditions, _as_effects(shards, block, given), strict=True)))
            total += _cochran_q(joint, widths) - _cochran_q(conditions, widths)
        ratios[name] = total / (size * (len(shards) - 1))
    return ratios


def chance_ratio(shards: int, dim: int) -> float:
    """The largest of the `scatter_ratios` that chance explains."""
    degrees = dim * (shards - 1)
    return max(_LEAST_RATIO, chi2.isf(_FALSE_ALARMS, degrees) / degrees)


def distance_outside(shards: Sequence[Array], widths: Array, result: Array) -> Array:
    """By how many of their standard deviations the result lies above all the shards, or below them all."""
    scores = np.array([(result - shard.mean(0)) / shard.std(0) for shard in shards]) / widths[:, None]
    return np.maximum(scores.min(0), -scores.max(0))


def _as_effects(shards: Sequence[Array], block: Indices, given: Indices) -> list[Array]:
    """The data fix a non-centred effect only together with its scale.

    So each coordinate is multiplied by the exponential of a given one, if that makes it more nearly linear.
    """
    origin = np.vstack([shard[:, given] for shard in shards]).mean(0)
    scales = []
    misfits = np.zeros((1 + len(given), len(block)))
    for shard in shards:
        logs = np.clip(shard[:, given] - origin, -_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE)
        scales.append(np.column_stack([np.ones(len(shard)), np.exp(logs)]))
        basis = np.linalg.qr(np.column_stack([np.ones(len(shard)), logs]))[0]
        for choice, scale in enumerate(scales[-1].T):
            scaled = shard[:, block] * (scale / scale.mean())[:, None]
            misfits[choice] += np.log(np.var(scaled - basis @ (basis.T @ scaled), axis=0) + 1e-300)
    return [shard[:, block] * own[:, misfits.argmin(0)] for shard, own in zip(shards, scales, strict=True)]


def _cochran_q(shards: list[Array], widths: Array) -> float:
    if not shards[0].shape[1]:
        return 0.0
    pooled = np.vstack(shards)
    standard = [(shard - pooled.mean(0)) / pooled.std(0) for shard in shards]
    means = np.array([shard.mean(0) for shard in standard])
    floor = 1e-12 * np.eye(means.shape[1])  # for a chain that never moved
    precisions = np.linalg.inv([np.cov(shard.T) + floor for shard in standard]) / widths[:, None, None] ** 2
    offsets = means - np.linalg.solve(precisions.sum(0), np.einsum("kij,kj->i", precisions, means))
    return float(np.einsum("ki,kij,kj->", offsets, precisions, offsets))
