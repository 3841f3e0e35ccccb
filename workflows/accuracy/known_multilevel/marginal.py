"""The true posterior of one quantity, and how far some draws are from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from workflows.accuracy.known_answers.laws import Array

SD_LIMIT = 0.15
_DRAWS = 10_000  # in a default result


@dataclass(frozen=True)
class Marginal:
    """Weighted Gaussians, which are points if the quantity is on the grid."""

    weights: Array
    means: Array
    sds: Array

    @classmethod
    def of(cls, weights: Array, means: Array, sds: Array | float = 0.0) -> "Marginal":
        weights, means, sds = np.broadcast_arrays(weights, means, sds)
        kept = weights > 1e-18
        return cls(weights[kept], means[kept], np.maximum(sds[kept], 1e-30))

    @cached_property
    def mean(self) -> float:
        return self.weights @ self.means

    @cached_property
    def sd(self) -> float:
        return np.sqrt(self.weights @ ((self.means - self.mean) ** 2 + self.sds**2))

    @cached_property
    def sd_noise(self) -> float:
        """The standard error, as a share, of the sd of a default result's draws if they were independent."""
        gaps, variances = (self.means - self.mean) ** 2, self.sds**2
        kurtosis = self.weights @ (gaps**2 + 6 * gaps * variances + 3 * variances**2) / self.sd**4
        return np.sqrt((kurtosis - 1) / (4 * _DRAWS))

    @property
    def has_far_tail(self) -> bool:
        """Even a perfect sampler would sometimes miss the limit. That is reported, and excuses nothing."""
        return self.sd_noise > SD_LIMIT / 3

    def below(self, value: float) -> float:
        return self.weights @ ndtr((value - self.means) / self.sds)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        return rng.normal(self.means[chosen], self.sds[chosen])

    def mean_error(self, draws: Array) -> float:
        return abs(draws.mean() - self.mean) / self.sd

    def sd_error(self, draws: Array) -> float:
        return abs(draws.std() / self.sd - 1)
