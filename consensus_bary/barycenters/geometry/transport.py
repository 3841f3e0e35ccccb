"""Maps from each input onto the barycenter, under quadratic cost."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.barycenters.geometry.alignment import align, symmetric_root, whiten, widening
from consensus_bary.core.numerics import Array, Moments
from consensus_bary.core.numerics.directions import non_gaussian_directions

LANDMARKS = 2_000
_LANDMARK_VALUES = 2_000_000
_SINKHORN_ROUNDS = 300
# The blur of the entropic maps in one dimension, as a share of the variance. More dimensions need more.
_BLUR = 0.02


@dataclass(frozen=True, eq=False)
class InputSketches:
    """What is kept of each input, in the subspace's coordinates."""

    means: Array  # (inputs, rank)
    covariances: Array  # (inputs, rank, rank)
    landmarks: Array  # (inputs, count, rank): evenly spaced draws, less the mean

    @classmethod
    def of(cls, draws: list[Array]) -> "InputSketches":
        means, covariances = map(np.array, zip(*map(Moments.of, draws), strict=True))
        count = min(LANDMARKS, max(map(len, draws)), _LANDMARK_VALUES // max(1, means.size))
        thinned = [_thin_by_rank(points, count) - mean for points, mean in zip(draws, means, strict=True)]
        return cls(means, covariances, np.array(thinned, np.float32))

    def transport(self, points: Array, index: int, mean: Array, cov: Array, target: Array) -> Array:
        """The Gaussian map onto (mean, cov), then a change of shape towards the draws in `target`."""
        root = symmetric_root(cov)
        alignment = align(self.covariances[index], root)
        white = (points - self.means[index]) @ alignment.whitening.T
        source = self.landmarks[index] @ alignment.whitening.T
        if len(source) > 4 * len(cov):
            source = whiten(source)
            target = whiten(np.linalg.solve(root, _thin_by_rank(target, LANDMARKS).T).T)
            if non_gaussian_directions(source).size or non_gaussian_directions(target).size:
                stretch = widening(cov)
                white = _change_shape(white, source, target, stretch @ alignment.coupling @ stretch)
        return white @ root.T + mean


def _thin_by_rank(points: Array, count: int) -> Array:
    """Spaced along the first coordinate, which takes the sampling noise out of that one."""
    ranks = (np.arange(count) + 0.5) * len(points) / max(count, 1)
    return points[np.argsort(points[:, :1].sum(axis=1))[ranks.astype(int)]]


def _change_shape(points: Array, source: Array, target: Array, coupling: Array) -> Array:
    """The entropic map onto the target, less the blur that the same map onto the source itself shows."""
    kernel = coupling / (np.trace(coupling) * _BLUR * len(coupling) ** 0.5)
    moved, blurred = (_entropic_map(points, source, cloud, kernel) for cloud in (target, source))
    return points + moved - blurred


def _entropic_map(points: Array, source: Array, target: Array, kernel: Array) -> Array:
    """E[y | x] under the plan ∝ exp(xᵀ·kernel·y) between two clouds, by Sinkhorn's iteration."""
    potential = -np.sum(target @ kernel * target, axis=1) / 2
    for _ in range(3):  # Folding the scalings into the potential now and then keeps them finite.
        plan = _conditional(source @ kernel @ target.T + potential)
        scaling = np.ones(len(target))
        for _ in range(_SINKHORN_ROUNDS // 3):
            scaling = len(source) / len(target) / (plan.T @ (1 / (plan @ scaling)))
        potential += np.log(scaling)
    blocks = np.array_split(points, 1 + len(points) // LANDMARKS)
    return np.concatenate([_conditional(block @ kernel @ target.T + potential) @ target for block in blocks])


def _conditional(logits: Array) -> Array:
    # The floor keeps every target point within reach, and denormal numbers out.
    weights = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -200))
    return weights / weights.sum(axis=1, keepdims=True)
