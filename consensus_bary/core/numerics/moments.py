"""The mean and covariance of draws, and one evenly spaced sample from several weighted groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics.arrays import Array


class Moments(NamedTuple):
    mean: Array
    cov: Array

    @classmethod
    def of(cls, draws: Array) -> "Moments":
        # Differences from one draw, so that a constant column has no variance at all.
        offsets = np.subtract(draws, draws[0], dtype=float)
        shift = offsets.mean(axis=0)
        offsets -= shift
        return cls(draws[0] + shift, offsets.T @ offsets / (len(draws) - 1))

    def mapped(self, matrix: Array, origin: Array) -> "Moments":
        return Moments(matrix @ (self.mean - origin), matrix @ self.cov @ matrix.T)


def effective_draws(groups: Sequence[Array], weights: Array) -> float:
    """How many independent draws the weighted groups are worth."""
    return 1 / np.sum(weights**2 / [len(group) for group in groups])


def thin(points: Array, count: int, repeats: bool = False) -> Array:
    """At most `count` rows from first to last. With `repeats`, the middles of `count` equal parts."""
    if repeats:
        return points[((np.arange(count) + 0.5) / count * len(points)).astype(int)]
    return points[np.linspace(0, len(points) - 1, min(count, len(points))).astype(int)]


def pool(groups: Sequence[Array], weights: Array, limit: int, repeats: bool = False) -> list[Array]:
    """Each group's share of `limit` rows, or of fewer if one runs out. With `repeats` it may reuse rows."""
    if repeats:
        counts = np.ceil(weights * min(limit, effective_draws(groups, weights)))
    else:
        totals = [len(group) / w for group, w in zip(groups, weights, strict=True) if w > 0]
        counts = np.round(weights * min(limit, *totals))
    return [thin(group, int(count), repeats) for group, count in zip(groups, counts, strict=True)]
