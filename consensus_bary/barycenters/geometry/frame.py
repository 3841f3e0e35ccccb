"""The standardised coordinates in which the solver works."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus_bary.barycenters.geometry.alignment import align, symmetric_root, widening
from consensus_bary.barycenters.geometry.subspace import Subspace
from consensus_bary.core.numerics import Array, Moments, bures_barycenter


@dataclass(frozen=True, eq=False)
class SolverFrame:
    """The barycenter's point v is subspace.embed(root·v).

    Input n's point u is means[n] + basis·u, unless the inputs are aligned. Then each u is white, and
    couplings[n] carries the cost (see `Alignment`).
    """

    subspace: Subspace
    root: Array
    draws: list[Array]
    weights: Array
    means: Array  # (inputs, D)
    couplings: Array | None = None

    @property
    def dim(self) -> int:
        return self.subspace.rank

    @cached_property
    def basis(self) -> Array:
        return self.subspace.basis @ self.root

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.solve(self.root, self.subspace.inverse)


class GaussianBarycenter:
    """The Gaussian barycenter of the inputs' covariances, and each input carried onto it."""

    def __init__(self, draws: list[Array], weights: Array) -> None:
        self.draws = draws
        self.weights = weights
        self._covariances = np.array([Moments.of(points).cov for points in draws])

    @cached_property
    def pooled_scale(self) -> float:
        return float(np.sqrt(self.weights @ np.einsum("nii->ni", self._covariances).mean(axis=1)))

    @cached_property
    def root(self) -> Array:
        # The tolerance is relative to the widest direction. The narrowest needs only three digits.
        values = np.linalg.eigvalsh(np.tensordot(self.weights, self._covariances, 1))
        tolerance = 1e-3 * np.sqrt(max(values[0] / values[-1], 1e-12))
        return symmetric_root(bures_barycenter(self._covariances, self.weights, tolerance, max_rounds=200))

    @cached_property
    def aligned(self) -> tuple[list[Array], Array]:
        """White draws and their couplings."""
        alignments = [align(cov, self.root) for cov in self._covariances]
        stretch = widening(self.root @ self.root.T)
        white: list[Array] = [
            centred(points) @ a.whitening.T for points, a in zip(self.draws, alignments, strict=True)
        ]
        return white, stretch @ np.array([a.coupling for a in alignments]) @ stretch


def centred(points: Array) -> Array:
    """With Bessel's correction, so that the second moment is the covariance that closed forms use."""
    return (points - points.mean(axis=0)) * np.sqrt(len(points) / (len(points) - 1))
