"""A sum of smooth ramps along some directions, fitted by least squares to a function's gradients.

Each ramp's slope is bounded, so a density to which it is added keeps its tails.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from consensus_bary.core.numerics.arrays import Array, checked_array
from consensus_bary.core.numerics.mixture import Mixture

_KNOTS = np.linspace(-5.6, 5.6, 17)  # in standard deviations
_WIDTH = 0.45  # of a ramp's bend
_MOST_PRINCIPAL = 6
_MOST_PARAMETERS = 14
_MOST_DIRECTIONS = 36
_MOST_COVERED = 8  # dimensions, beyond which so few random directions would add nothing
_PENALTIES = (1e-6, 1e-4, 1e-2)  # for each point
_HELD_OUT = 5  # One point in so many chooses the penalty.


@dataclass(frozen=True, eq=False)
class Ridges:
    centre: Array
    directions: Array  # (directions, dim), each scaled to give standard deviations
    slopes: Array  # (directions, 1 + knots): a constant slope, and the change in it at each knot

    @classmethod
    def of(
        cls, about: Mixture, points: Array, gradients: Array, weights: Array, rng: np.random.Generator
    ) -> "tuple[Ridges, float]":
        """Return the fit, and the mean square that it leaves of held-out gradients, in standard units."""
        targets = gradients @ about.factor
        white = _directions(about, weights[:, None] * targets, rng)
        steps = _steps(about.standardised(points) @ white.T) * weights[:, None, None]
        features = steps.reshape(len(points), -1)
        pulls = (weights[:, None] * targets @ white.T)[:, :, None] * steps
        overlaps = np.kron(white @ white.T, np.ones((steps.shape[2],) * 2))

        is_held_out = np.arange(len(points)) % _HELD_OUT == 0
        trained = features[~is_held_out].T @ features[~is_held_out] * overlaps

        def fitted(products: Array, pull: Array, penalty: float) -> Array:
            penalised = products + penalty * len(points) * np.eye(len(products))
            return np.linalg.solve(penalised, pull.sum(0).ravel()).reshape(len(white), -1)

        def error(penalty: float) -> float:
            predicted = np.vecdot(steps[is_held_out], fitted(trained, pulls[~is_held_out], penalty)) @ white
            return float(np.mean(((weights[:, None] * targets)[is_held_out] - predicted) ** 2))

        least, penalty = min((error(penalty), penalty) for penalty in _PENALTIES)
        products = trained + features[is_held_out].T @ features[is_held_out] * overlaps
        return cls(about.mean, white @ np.linalg.inv(about.factor), fitted(products, pulls, penalty)), least

    @classmethod
    def from_json(cls, saved: dict[str, Any], dim: int) -> "Ridges":
        directions = checked_array(saved["directions"], -1, dim)
        slopes = checked_array(saved["slopes"], len(directions), 1 + len(_KNOTS))
        return cls(checked_array(saved["centre"], dim), directions, slopes)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the sum and its gradient."""
        along = (points - self.centre) @ self.directions.T
        ramps = _WIDTH * np.logaddexp(0, (along[..., None] - _KNOTS) / _WIDTH)
        values = along @ self.slopes[:, 0] + np.vecdot(ramps, self.slopes[:, 1:]).sum(1)
        return values, np.vecdot(_steps(along), self.slopes) @ self.directions


def _steps(along: Array) -> Array:
    """Return the slopes of a straight line and of each ramp."""
    steps = np.ones((*along.shape, 1 + len(_KNOTS)))
    steps[..., 1:] = expit((along[..., None] - _KNOTS) / _WIDTH)
    return steps


def _directions(about: Mixture, targets: Array, rng: np.random.Generator) -> Array:
    """Return unit vectors: the principal axes of what is to be fitted, the worst parameters', and others."""
    own = about.factor / np.linalg.norm(about.factor, axis=1, keepdims=True)
    own = own[np.argsort(-np.linalg.norm(targets @ own.T, axis=0))[:_MOST_PARAMETERS]]
    principal = np.linalg.eigh(targets.T @ targets).eigenvectors.T[::-1][:_MOST_PRINCIPAL]
    spare = min(_MOST_DIRECTIONS, 3 * about.dim**2) - len(own) - len(principal)
    others = rng.standard_normal((spare if about.dim <= _MOST_COVERED else 0, about.dim))
    directions = np.vstack([principal, own, others])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
