"""The top of a density's peak, and its curvature there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus_bary.core.errors import RunError
from consensus_bary.core.numerics.arrays import Array
from consensus_bary.core.numerics.climb import Density, climb
from consensus_bary.core.numerics.gaussian import symmetric
from consensus_bary.core.numerics.mixture import Mixture

# Minus the Hessian of a log density, averaged over some points.
Curvature = Callable[[Array], Array]

_CLIMB_EVALUATIONS = 300
_UNKNOWN_VARIANCE = 0.01
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Mode:
    point: Array
    log_density: float
    factor: Array  # F, where FFᵀ is the covariance of the Laplace approximation

    @property
    def log_mass(self) -> float:
        return self.log_density + np.linalg.slogdet(self.factor)[1]

    @property
    def laplace(self) -> Mixture:
        return Mixture(np.ones(1), self.point[None], self.factor[None])

    def gap_below(self, other: "Mode") -> float:
        """In nats. A low mode may be wide enough to matter, so this is the lesser of two gaps."""
        return float(min(other.log_density - self.log_density, other.log_mass - self.log_mass))

    def distance_to(self, point: Array) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(self._whitening @ (point - self.point)))

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.factor)


def laplace_approximation(density: Density, start: Array, stated: Curvature | None = None) -> Mixture:
    """Of a standardised model. It is narrow if the climb ends where the density does not curve downwards."""
    if not np.isfinite(density(start[None])[0][0]):
        raise RunError("Its density is not finite where the search starts. Check the outcome and the offset.")
    top = climb(density, start, _CLIMB_EVALUATIONS, tolerance=0.05)
    mode = polish(density, top, stated)
    return mode.laplace if mode else Mixture.gaussian(top, _UNKNOWN_VARIANCE * np.eye(len(top)))


def polish(density: Density, point: Array, stated: Curvature | None = None) -> Mode | None:
    """Newton steps, because L-BFGS stops early when parameters differ widely in scale."""
    for _ in range(_NEWTON_STEPS):
        (value,), (gradient,) = density(point[None])
        factor = _laplace_factor(stated(point[None]) if stated else curvature(density, point))
        if factor is None or not np.isfinite(value):
            return None
        newton_step = factor.T @ gradient
        if newton_step @ newton_step < 0.1:
            return Mode(point, float(value), factor)
        trials = point + np.outer(0.25 ** np.arange(5), factor @ newton_step)
        point = trials[np.argmax(density(trials)[0])]
    return None


def curvature(density: Density, point: Array) -> Array:
    """Minus the Hessian, by central differences over a small part of a standard deviation. NaN at an edge."""
    rows = np.full((len(point), len(point)), np.nan)
    axes = np.arange(len(point))
    steps = 1e-5 * np.maximum(1.0, np.abs(point))
    for _ in range(6):
        offsets = np.diag(steps)[axes]
        values, gradients = density(point + np.vstack([-offsets, offsets]))
        found = np.subtract(*np.split(gradients, 2)) / (2 * steps[axes, None])
        fine = np.isfinite(values).reshape(2, -1).all(0)
        fine &= np.abs(found[np.arange(len(axes)), axes]) * steps[axes] ** 2 < 1e-2
        rows[axes[fine]] = found[fine]
        axes = axes[~fine]
        steps = steps / 100
        if not len(axes):
            break
    return symmetric(rows)


def _laplace_factor(precision: Array) -> Array | None:
    try:
        return np.linalg.inv(np.linalg.cholesky(precision)).T if np.isfinite(precision).all() else None
    except np.linalg.LinAlgError:
        return None
