"""The global parameters as a function of standard normals t: θ = mean + factor·(skew(t)·width).

The skew is for the logarithm of a scale that may be zero, which has a long tail on one side and a wall on the
other. The width is for an intercept over few groups, whose variance grows with the square of their scale.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from consensus_bary.core.numerics import Array, Mixture

MOST_SKEW = 0.7
_DRAWS_PER_GLOBAL = 3  # what the earlier factor counts for, against a pilot's draws
_LEAST_FIXED_SHARE = 0.05  # of a variance
_UNCERTAIN_SCALE = 0.12  # standard deviation of a log scale, below which it widens nothing


@dataclass(frozen=True, eq=False)
class SkewTransform:
    """x + skew·(√(radius² + x²) − √(radius² + 1)), which leaves ±1 where they are."""

    skews: Array
    radius: float

    @classmethod
    def through(cls, scores: Array, quantiles: Array, radius: float) -> tuple[Array, Array, "SkewTransform"]:
        """The centres, widths and skews that take standard normal scores closest to each column."""
        terms = np.column_stack([np.ones(len(scores)), scores, cls(np.zeros(0), radius).curve(scores)])
        centres, widths, bends = np.linalg.lstsq(terms, quantiles)[0]
        return centres, widths, cls(np.clip(bends / np.maximum(widths, 1e-9), -MOST_SKEW, MOST_SKEW), radius)

    def curve(self, x: Array) -> Array:
        return np.hypot(self.radius, x) - np.hypot(self.radius, 1)

    def apply(self, x: Array) -> tuple[Array, Array, Array]:
        """The result, its derivative, and the gradient of the log of that."""
        squares = x * x + self.radius**2
        root = np.sqrt(squares)
        ratios = self.skews / root
        derivatives = 1 + ratios * x
        return (
            x + self.skews * (root - np.hypot(self.radius, 1)),
            derivatives,
            ratios * self.radius**2 / (squares * derivatives),
        )

    def undo(self, y: Array) -> Array:
        y = y + self.skews * np.hypot(self.radius, 1)
        flatness = 1 - self.skews**2
        return (y - self.skews * np.sqrt(y**2 + flatness * self.radius**2)) / flatness


@dataclass(frozen=True, eq=False)
class Marginal:
    mean: Array
    factor: Array
    skew: SkewTransform
    # width² = shares·exp(growths·skew(t)). Only coordinates whose own width is one have any growth.
    shares: Array
    growths: Array

    @classmethod
    def gaussian(cls, mean: Array, factor: Array) -> "Marginal":
        dim = len(mean)
        return cls(mean, factor, SkewTransform(np.zeros(dim), 1.0), np.ones((dim, 1)), np.zeros((1, dim)))

    @classmethod
    def near(cls, theta: Array) -> "Marginal":
        """Where nothing is known of the spread."""
        return cls.gaussian(theta, 0.01 * np.eye(len(theta)))

    @property
    def fit(self) -> Mixture:
        return Mixture(np.ones(1), self.mean[None], self.factor[None])

    def place(self, t: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """θ, the log Jacobian, and the way from a gradient in θ to one in t, with the Jacobian's."""
        skewed, derivatives, grad_jacobian = self.skew.apply(t)
        squares = np.exp(skewed @ self.growths.T)
        widths = np.sqrt(squares @ self.shares.T)

        def pull_back(gradients: Array) -> Array:
            own = gradients @ self.factor
            grad_squares = ((own * skewed + 1 / widths) / (2 * widths)) @ self.shares
            grad_skewed = own * widths + (grad_squares * squares) @ self.growths
            return grad_skewed * derivatives + grad_jacobian

        log_jacobians = np.log(derivatives * widths).sum(1) + self.log_volume
        return self.mean + (skewed * widths) @ self.factor.T, log_jacobians, pull_back

    def locate(self, thetas: Array) -> Array:
        white = np.linalg.solve(self.factor, (thetas - self.mean).T).T
        return self.skew.undo(white / np.sqrt(np.exp(white @ self.growths.T) @ self.shares.T))

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])

    def adapted(self, draws: Array, first: list[int], powers: Array) -> "Marginal":
        """Fitted to draws of θ. `first` are the scales and correlations, and powers·θ the log scales."""
        count, dim = draws.shape
        mean = draws.mean(0)
        centred = draws - mean
        weight = _DRAWS_PER_GLOBAL * dim
        rows = np.vstack([centred, np.sqrt(weight) * self.factor.T]) / np.sqrt(count + weight)
        logs = 2 * np.vstack(
            [np.zeros(dim), powers[np.linalg.norm(rows @ powers.T, axis=0) > _UNCERTAIN_SCALE]]
        )
        squares = np.exp(centred @ logs.T)
        standard = centred / np.linalg.norm(rows, axis=0)
        # Triangular. The first coordinates of t decide the scales, and what widens most comes last.
        rest = sorted(set(range(dim)) - set(first), key=lambda index: _shares(squares, standard[:, index])[1])
        triangle = np.linalg.qr(rows[:, first + rest]).R.T
        factor = (triangle * np.sign(triangle.diagonal()))[np.argsort(first + rest)]
        white = np.linalg.solve(factor, centred.T)
        shares = np.eye(1, len(logs)).repeat(dim, 0)
        for index in range(len(first), dim):
            shares[index] = _shares(squares, white[index])[0]

        scores = ndtri((np.arange(count) + 0.5) / count)
        curve = self.skew.curve(scores)
        quantiles = np.sort(white / np.sqrt(shares @ squares.T), axis=1)
        skews = SkewTransform.through(scores, quantiles.T, self.skew.radius)[2].skews
        # A skew within the noise of so few draws is left out.
        skews *= np.abs(skews) > np.where(np.arange(dim) < len(first), 4, 10) / np.sqrt(count)
        factor = factor / np.sqrt(1 + skews**2 * curve.var())
        shift = -factor @ skews * curve.mean()
        shares = shares * np.exp(logs @ shift)
        return Marginal(mean + shift, factor, replace(self.skew, skews=skews), shares, logs @ factor)


def _shares(squares: Array, values: Array) -> tuple[Array, float]:
    """The likeliest variance that is a positive sum of the squares, and its gain in nats; or a constant."""
    constant = shares = np.eye(squares.shape[1])[0]
    for _ in range(5 if len(constant) > 1 else 0):
        variances = squares @ shares
        shares = nnls(squares / variances[:, None], values**2 / variances)[0]
        shares[0] = max(shares[0], _LEAST_FIXED_SHARE)
    variances = squares @ shares
    gain = float(np.sum(values**2 * (1 - 1 / variances) - np.log(variances)) / 2)
    return (shares, gain) if gain > 2 * len(shares) else (constant, 0.0)
