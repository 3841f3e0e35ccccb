"""The true posterior of one quantity, and how far some draws are from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from workflows.accuracy.known_answers.laws import Array

SD_LIMIT = 0.15
_DRAWS = 10_000  # in a default result
_PERFECT_RUNS = 500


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
    def has_far_tail(self) -> bool:
        """Even independent draws would give the sd with a standard error over 5%: a kurtosis over 101."""
        gaps, variances = (self.means - self.mean) ** 2, self.sds**2
        kurtosis = self.weights @ (gaps**2 + 6 * gaps * variances + 3 * variances**2) / self.sd**4
        return np.sqrt((kurtosis - 1) / (4 * _DRAWS)) > SD_LIMIT / 3

    def below(self, value: float) -> float:
        return self.weights @ ndtr((value - self.means) / self.sds)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        return rng.normal(self.means[chosen], self.sds[chosen])

    def mean_error(self, draws: Array) -> float:
        return abs(draws.mean() - self.mean) / self.sd

    def sd_error(self, draws: Array) -> float:
        """With a far tail, the limit widens by the worst error, on that side, of 500 perfect runs.

        The error is scaled to match. The usual limit then holds for the sd of values that are clipped at the
        true 1% and 99% quantiles.
        """
        error = draws.std() / self.sd - 1
        if not self.has_far_tail:
            return abs(error)
        perfect = self.draw(_PERFECT_RUNS * _DRAWS, np.random.default_rng(0)).reshape(_PERFECT_RUNS, -1)
        excused = np.max(np.sign(error) * (perfect.std(1) / self.sd - 1), initial=0)
        ends = np.quantile(perfect, [0.01, 0.99])
        clipped_error = draws.clip(*ends).std() / perfect.clip(*ends).std() - 1
        return np.max([abs(error) * SD_LIMIT / (SD_LIMIT + excused), abs(clipped_error)])
