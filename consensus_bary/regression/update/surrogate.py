"""A regression whose rows are out of reach. A smooth function stands in for each part's log likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from consensus_bary.core.numerics import Array, Density, matrix_power
from consensus_bary.core.numerics.gaussian import covariance
from consensus_bary.core.numerics.scores import ScoreLine
from consensus_bary.models.model import Model
from consensus_bary.regression.priors.prior import Prior
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.update.conversion import Conversion

_MARGIN = 3.0  # of the ceiling, in nats
_SHARPNESS = 4.0  # per nat


@dataclass(frozen=True, eq=False)
class Quadratic:
    centre: Array
    score: Array
    information: Array

    @classmethod
    def of(cls, points: Array, gradients: Array, weights: Array | None = None) -> "Quadratic":
        """By least squares, and flat along any direction in which the function curves upwards."""
        weights = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
        centre = weights @ points
        score = weights @ gradients
        factor = np.linalg.cholesky(covariance(points))
        inverse = np.linalg.inv(factor)
        line = ScoreLine.through((points - centre) @ inverse.T, gradients @ factor, weights)
        return cls(centre, score, inverse.T @ matrix_power(line.precision, 1) @ inverse)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        offsets = points - self.centre
        gradients = self.score - offsets @ self.information
        return np.vecdot(offsets, self.score + gradients) / 2, gradients


class DividedByPrior:
    """The likelihood that a posterior implies. It levels off above the most that its own draws reach.

    A fitted posterior's tails may be heavier than the prior's, and their ratio would then grow without end.
    """

    def __init__(self, posterior: Density, regression: Regression, draws: Array) -> None:
        self._posterior = posterior
        self._prior = Prior(regression)
        self._ceiling = self._ratio(np.vstack([draws, draws.mean(0)]))[0].max() + _MARGIN

    def _ratio(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._posterior(points)
        grad_prior = np.empty(points.shape)
        return values - self._prior(points, grad_prior), gradients - grad_prior

    def __call__(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._ratio(points)
        room = _SHARPNESS * (self._ceiling - values)
        return -np.logaddexp(0, room) / _SHARPNESS, gradients * expit(room)[:, None]


@dataclass(frozen=True, eq=False)
class Converted:
    """A part's log likelihood, at points of the whole."""

    likelihood: Density
    conversion: Conversion

    def __call__(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.likelihood(self.conversion(points))
        return values, self.conversion.pull_back(points, gradients)


class SurrogateModel(Model):
    """Of the global parameters alone."""

    def __init__(self, regression: Regression, likelihoods: Sequence[Density], power: float = 1.0) -> None:
        self._regression = regression
        self._prior = Prior(regression)
        self._likelihoods = likelihoods
        self._power = power

    @property
    def dim(self) -> int:
        return self._regression.global_dim

    def density(self, points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values, gradients = self.prior(points)
            for own, grad_own in (likelihood(points) for likelihood in self._likelihoods):
                values = values + self._power * own
                gradients = gradients + self._power * grad_own
            undefined = ~np.isfinite(values + gradients.sum(1))
        values[undefined] = -np.inf
        gradients[undefined] = 0.0
        return values, gradients

    def prior(self, points: Array) -> tuple[Array, Array]:
        gradients = np.empty(points.shape)
        return self._prior(points, gradients), gradients

    def constrain(self, points: Array, names: list[str] | None = None, seed: int = 0) -> Array:
        return self._regression.constrain(points, names or self._regression.global_layout.names)
