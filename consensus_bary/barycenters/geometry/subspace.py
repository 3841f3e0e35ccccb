"""Well-scaled coordinates on the subspace in which the inputs vary."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.barycenters.weighted_inputs import WeightedInputs
from consensus_bary.core.numerics import Array, Moments, stream

# An eigenvalue of a correlation matrix under this is rounding error.
_FLAT = 1e-12
_THICKNESS = 1e-5
# Matrix roots keep their narrow directions while standard deviations differ by no more than this.
_WIDEST_RATIO = 1e4


@dataclass(frozen=True, eq=False)
class Subspace:
    """The points origin + basis·z."""

    origin: Array  # (D,)
    basis: Array  # (D, rank)
    inverse: Array  # (rank, D)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def embed(self, reduced: Array) -> Array:
        return reduced @ self.basis.T + self.origin

    def reduce(self, points: Array) -> Array:
        return (points - self.origin) @ self.inverse.T

    def contains(self, points: Array) -> np.ndarray:
        if self.rank == len(self.origin):
            return np.ones(len(points), bool)
        slack = 1e-4 * np.linalg.norm(self.basis, axis=1) + 1e-12 * np.abs(points)
        return (np.abs(self.embed(self.reduce(points)) - points) <= slack).all(axis=1)

    @property
    def log_volume(self) -> float:
        """The log volume of the image of a unit cube."""
        widest_first = np.argsort(-np.abs(self.basis).max(axis=1, initial=0))
        return float(np.log(np.abs(np.diag(np.linalg.qr(self.basis[widest_first], mode="r")))).sum())


def find_subspace(inputs: WeightedInputs, metric_root: Array | None = None) -> Subspace:
    """Coordinates in which the distance ‖metric_root·(x − y)‖ is Euclidean, up to one factor.

    Coordinates whose scales differ by more than 10⁴ are first brought closer together. Optimal transport
    has all but reached its limit by then: it moves the wide coordinate first, whatever the exact ratio.
    """
    means, covariances = zip(*map(Moments.of, inputs.draws), strict=True)
    origin = means[0] + inputs.weights @ (np.array(means) - means[0])
    pooled = np.tensordot(inputs.weights, np.array(covariances), 1)
    if metric_root is None:
        return Subspace(origin, *_range_of(pooled))
    basis, inverse = _range_of(metric_root @ pooled @ metric_root.T)
    return Subspace(origin, np.linalg.solve(metric_root, basis), inverse @ metric_root)


def full_rank_draws(inputs: WeightedInputs, subspace: Subspace) -> list[Array]:
    """Each input in the subspace. One that is flat where others vary gets a negligible thickness."""
    reduced = [subspace.reduce(points) for points in inputs.draws]
    covariances = [Moments.of(points).cov for points in reduced]
    pooled_scales = np.sqrt(inputs.weights @ np.array([np.diag(cov) for cov in covariances]))
    for index, cov in enumerate(covariances):
        scales = np.sqrt(np.diag(cov))
        if subspace.rank and (
            scales.min() == 0 or np.linalg.eigvalsh(cov / np.outer(scales, scales))[0] < _FLAT
        ):
            noise = stream(0, "thickness", index).standard_normal(reduced[index].shape)
            reduced[index] = reduced[index] + _THICKNESS * np.maximum(scales, pooled_scales) * noise
    return reduced


def _range_of(cov: Array) -> tuple[Array, Array]:
    varying = np.flatnonzero(np.diag(cov) > 0)
    basis = np.zeros((len(cov), 0))
    inverse = np.zeros((0, len(cov)))
    if len(varying):
        scales = np.sqrt(np.diag(cov)[varying])
        values, vectors = np.linalg.eigh(cov[np.ix_(varying, varying)] / np.outer(scales, scales))
        narrowed = _narrow_gaps(scales)
        spanning = narrowed[:, None] * vectors[:, values > _FLAT]
        axes = np.eye(len(varying)) if values[0] > _FLAT else np.linalg.qr(spanning)[0]
        basis = np.zeros((len(cov), axes.shape[1]))
        inverse = np.zeros((axes.shape[1], len(cov)))
        basis[varying] = (scales / narrowed)[:, None] * axes
        inverse[:, varying] = axes.T * narrowed / scales
    return basis, inverse


def _narrow_gaps(scales: Array) -> Array:
    """The scales with the largest at one, and the widest gaps between them closed as far as needed."""
    order = np.argsort(-scales)
    gaps = -np.diff(np.log(scales[order]))
    while gaps.sum() > np.log(_WIDEST_RATIO):
        gaps = np.minimum(gaps, 0.98 * gaps.max())
    return np.exp(-np.concatenate([[0.0], np.cumsum(gaps)]))[np.argsort(order)]
