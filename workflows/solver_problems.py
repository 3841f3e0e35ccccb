"""Barycenter problems with known answers, worked out without the package."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Array = NDArray[np.floating[Any]]

LEVELS = (np.arange(4000) + 0.5) / 4000


@dataclass(frozen=True)
class Gaussians:
    draws: list[Array]
    truth: tuple[Array, Array]  # the mean and covariance of the populations' barycenter


def gaussians(dim: int, draws: int, seed: int, count: int = 3) -> Gaussians:
    """Randomly rotated and placed, each with standard deviations log-spaced from ½ to 2."""
    rng = np.random.default_rng([seed, dim])
    factors = [stats.ortho_group.rvs(dim, random_state=rng) * np.geomspace(0.5, 2, dim) for _ in range(count)]
    means = rng.standard_normal((count, dim))
    points = [m + rng.standard_normal((draws, dim)) @ f.T for m, f in zip(means, factors, strict=True)]
    return Gaussians(points, (means.mean(axis=0), _bures_barycenter([f @ f.T for f in factors])))


def _bures_barycenter(covariances: list[Array]) -> Array:
    """The fixed point of Álvarez-Esteban et al. (2016), for equal weights and scales near one."""
    cov = np.mean(covariances, axis=0)
    for _ in range(200):
        root = _root(cov)
        half = np.linalg.solve(root, np.mean([_root(root @ other @ root) for other in covariances], axis=0))
        previous, cov = cov, half @ half.T
        if np.abs(cov - previous).max() < 1e-10:
            return cov
    raise RuntimeError("The fixed point did not settle.")


def _root(cov: Array) -> Array:
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(values)) @ vectors.T


@dataclass(frozen=True)
class Shapes:
    """Inputs whose coordinates are independent along shared axes, so that averaging quantiles is exact."""

    draws: list[Array]
    axes: Array  # as columns
    quantiles: Array  # (levels, D): the populations' barycenter along each axis

    def error(self, points: Array) -> float:
        return marginal_error(points @ self.axes, self.quantiles)


def shapes(draws: int, seed: int, dim: int = 2) -> Shapes:
    """An exponential, a left-skewed gamma and a two-mode input, all turned by one random rotation."""
    rng = np.random.default_rng([seed, dim])
    axes = stats.ortho_group.rvs(dim, random_state=rng)
    scales = rng.uniform(0.7, 1.5, (len(SHAPES), dim))
    points = [shape(rng.random((draws, dim))) * s @ axes.T for shape, s in zip(SHAPES, scales, strict=True)]
    quantiles = np.mean([shape(LEVELS)[:, None] * s for shape, s in zip(SHAPES, scales, strict=True)], axis=0)
    return Shapes(points, axes, quantiles)


def exponential(levels: Array) -> Array:
    return stats.expon.ppf(levels)


def left_skewed(levels: Array) -> Array:
    return -stats.gamma.isf(levels, 2, scale=0.7)


def two_modes(levels: Array) -> Array:
    grid = np.linspace(-4, 4, 20_001)
    return np.interp(levels, (stats.norm.cdf(grid, -1.2, 0.35) + stats.norm.cdf(grid, 1.2, 0.35)) / 2, grid)


SHAPES = (exponential, left_skewed, two_modes)


def marginal_error(points: Array, quantiles: Array) -> float:
    """The squared Wasserstein distance of each column from its quantiles, summed, in percent of variance."""
    squared = np.mean((np.quantile(points, LEVELS, axis=0) - quantiles) ** 2, axis=0)
    return float(100 * squared.sum() / quantiles.var(axis=0).sum())


def power_barycenter(quantiles: Array, weights: Array, power: float) -> Array:
    """In one dimension under |x − y|ᵖ: the best single point at each level, by bisection."""
    low, high = quantiles.min(axis=0), quantiles.max(axis=0)
    for _ in range(60):
        middle = (low + high) / 2
        too_high = weights @ (np.sign(middle - quantiles) * np.abs(middle - quantiles) ** (power - 1)) > 0
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return (low + high) / 2
