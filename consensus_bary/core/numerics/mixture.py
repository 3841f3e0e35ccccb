"""The Gaussian mixture that every method hands back. One component is a Gaussian."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus_bary.core.numerics.arrays import Array
from consensus_bary.core.numerics.gaussian import covariance, rescaling, symmetric

_PAIRS_PER_BLOCK = 2_000_000
_DRAWS_PER_DIMENSION_TO_MATCH = 10


@dataclass(frozen=True, eq=False)
class Mixture:
    """Σₖ wₖ N(mₖ, FₖFₖᵀ), with invertible Fₖ. A single factor is shared by all components."""

    weights: Array  # (K,)
    means: Array  # (K, D)
    factors: Array  # (K, D, D) or (1, D, D)

    @classmethod
    def gaussian(cls, mean: Array, cov: Array) -> "Mixture":
        return cls(np.ones(1), mean[None], np.linalg.cholesky(cov)[None])

    @classmethod
    def empty(cls, dim: int) -> "Mixture":
        return cls(np.zeros(0), np.zeros((0, dim)), np.zeros((0, dim, dim)))

    @classmethod
    def joined(cls, parts: Sequence["Mixture"], sizes: Array) -> "Mixture":
        """A mixture of mixtures."""
        weights = np.concatenate([size * part.weights for size, part in zip(sizes, parts, strict=True)])
        factors = [np.broadcast_to(part.factors, (len(part.means), part.dim, part.dim)) for part in parts]
        return cls(weights / weights.sum(), np.vstack([part.means for part in parts]), np.vstack(factors))

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.means

    @cached_property
    def cov(self) -> Array:
        offsets = self.means - self.mean
        spreads = self.factors @ np.swapaxes(self.factors, 1, 2)
        within = spreads[0] if self._shares_factor else np.tensordot(self.weights, spreads, 1)
        return symmetric(within + (offsets.T * self.weights) @ offsets)

    @cached_property
    def factor(self) -> Array:
        return np.linalg.cholesky(self.cov)

    def standardised(self, points: Array) -> Array:
        return np.linalg.solve(self.factor, (points - self.mean).T).T

    @property
    def _shares_factor(self) -> bool:
        return len(self.factors) == 1

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.weights), size=count, p=self.weights)
        points = rng.standard_normal((count, self.dim))
        for index, factor in enumerate(self.factors):
            rows = slice(None) if self._shares_factor else chosen == index
            points[rows] = points[rows] @ factor.T
        return points + self.means[chosen]

    def log_prob(self, points: Array) -> Array:
        blocks = np.array_split(points, 1 + len(points) * len(self.weights) // _PAIRS_PER_BLOCK)
        return np.concatenate([np.logaddexp.reduce(self.log_joint(block), axis=1) for block in blocks])

    def density(self, points: Array) -> tuple[Array, Array]:
        """`log_prob`, and its gradient."""
        logs = self.log_joint(points)
        values = np.logaddexp.reduce(logs, axis=1)
        inverses = np.linalg.inv(self.factors)
        gradients = np.zeros(points.shape)
        for index, share in enumerate(np.exp(logs.T - values)):
            inverse = inverses[index % len(inverses)]
            gradients -= share[:, None] * ((points - self.means[index]) @ inverse.T @ inverse)
        return values, gradients

    def log_joint(self, points: Array) -> Array:
        """log wₖ + log N(x | component k), as (points, K)."""
        inverses = np.linalg.inv(self.factors)
        if self._shares_factor:
            white, centres = ((x - self.mean) @ inverses[0].T for x in (points, self.means))
            squares = (white**2).sum(1)[:, None] - 2 * white @ centres.T + (centres**2).sum(1)
        else:
            pairs = zip(self.means, inverses, strict=True)
            squares = np.stack([(((points - mean) @ inv.T) ** 2).sum(1) for mean, inv in pairs], axis=1)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)
        log_volume = np.linalg.slogdet(self.factors)[1] + self.dim / 2 * np.log(2 * np.pi)
        return log_weights - log_volume - squares / 2

    def affine(self, matrix: Array, shift: Array) -> "Mixture":
        """The law of matrix·x + shift."""
        return Mixture(self.weights, self.means @ matrix.T + shift, matrix @ self.factors)

    def with_moments(self, mean: Array, cov: Array) -> "Mixture":
        """The same shape, moved and rescaled to this mean and covariance."""
        matrix = rescaling(self.cov, cov)
        return self.affine(matrix, mean - matrix @ self.mean)

    def matched_sample(self, count: int, rng: np.random.Generator) -> Array:
        """A sample whose own mean and covariance are exact, if it is large enough to hide the adjustment."""
        points = self.sample(count, rng)
        if count < _DRAWS_PER_DIMENSION_TO_MATCH * (self.dim + 10):
            return points
        return (points - points.mean(0)) @ rescaling(covariance(points), self.cov).T + self.mean
