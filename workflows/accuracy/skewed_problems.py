"""Skewed and bounded posteriors of two parameters, held on a grid so that every draw is exact."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from workflows.solver_problems import Array

SHARDS = 8
_CELLS = 800


@dataclass(frozen=True)
class Problem:
    ranges: tuple[tuple[float, float], tuple[float, float]]
    support: tuple[tuple[float, float], tuple[float, float]]
    log_prior: Callable[[Array, Array], Array]
    # Simulates one shard's data, and gives their log likelihood.
    log_likelihood: Callable[[Array, Array, np.random.Generator], Array]

    def simulate(self, draws: int, exact_draws: int, seed: int) -> tuple[list[Array], Array]:
        """Draws of each likelihood-tempered shard, and of the full posterior."""
        rng, (low, high) = np.random.default_rng(seed), np.array(self.ranges).T
        width = (high - low) / _CELLS
        centres = low + width * (np.arange(_CELLS)[:, None] + 0.5)
        grid = centres[:, :1], centres[:, 1]

        def sample(log_likelihood: Array, count: int) -> Array:
            log_density = log_likelihood + self.log_prior(*grid)
            mass = np.exp(log_density - log_density.max())
            cells = np.unravel_index(rng.choice(mass.size, count, p=mass.ravel() / mass.sum()), mass.shape)
            return low + width * (np.column_stack(cells) + rng.random((count, 2)))

        parts = [self.log_likelihood(*grid, rng) for _ in range(SHARDS)]
        return [sample(SHARDS * part, draws) for part in parts], sample(sum(parts), exact_draws)


def _rates(a: Array, b: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(4) * np.log(a) - 4 * a + rng.poisson(10) * np.log(b) - 10 * b


def _proportions(a: Array, b: Array, rng: np.random.Generator) -> Array:
    first, second = rng.binomial(100, [0.05, 0.92])
    of_first = first * np.log(a) + (100 - first) * np.log1p(-a)
    return of_first + second * np.log(b) + (100 - second) * np.log1p(-b)


def _mean_and_scale(mean: Array, scale: Array, rng: np.random.Generator) -> Array:
    y = rng.standard_normal(10)
    return -len(y) * (np.log(scale) + (y.var() + (y.mean() - mean) ** 2) / (2 * scale**2))


def _logistic(intercept: Array, slope: Array, rng: np.random.Generator) -> Array:
    doses, trials = np.linspace(-1.5, 1.5, 5), 200
    events = rng.binomial(trials, expit(-5 + 0.7 * doses))
    etas = (intercept + slope * dose for dose in doses)
    return sum(y * eta - trials * np.logaddexp(0, eta) for y, eta in zip(events, etas, strict=True))


def _two_means(a: Array, b: Array, rng: np.random.Generator) -> Array:
    """The true values are one and three standard errors from zero."""
    first, second = rng.normal([1, 3], SHARDS**0.5)
    return -((a - first) ** 2 + (b - second) ** 2) / (2 * SHARDS)


def _normal(scale: float) -> Callable[[Array, Array], Array]:
    return lambda a, b: -(a**2 + b**2) / (2 * scale**2)


_REAL, _POSITIVE, _UNIT = (-np.inf, np.inf), (0, np.inf), (0, 1)
PROBLEMS = {
    "rare-event rates": Problem(((0, 4.5), (0, 3)), (_POSITIVE, _POSITIVE), lambda a, b: -a - b, _rates),
    "proportions": Problem(((0, 0.22), (0.72, 1)), (_UNIT, _UNIT), lambda a, b: 0 * (a + b), _proportions),
    "mean and scale": Problem(((-2, 2), (0, 2.6)), (_REAL, _POSITIVE), _normal(5), _mean_and_scale),
    "rare-event logistic": Problem(((-15, -3), (-3, 7)), (_REAL, _REAL), _normal(5), _logistic),
    "effects at a bound": Problem(((0, 16), (0, 18)), (_POSITIVE, _POSITIVE), _normal(10), _two_means),
    "Gaussian": Problem(((-15, 17), (-13, 19)), (_REAL, _REAL), _normal(10), _two_means),
}
