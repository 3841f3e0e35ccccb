"""A posterior's modes and their curvature: where chains start, and with what metric."""

from dataclasses import dataclass

import numpy as np

from consensus_bary.core.arrays import Array
from consensus_bary.core.climb import climb
from consensus_bary.core.gaussian import symmetric
from consensus_bary.stan.model import Model

_START_RADIUS = 2.0  # as Stan's own
_FAR_RADIUS = 50.0
_CLIMB_EVALUATIONS = 600
_NEWTON_STEPS = 8
_SAME_MODE_DISTANCE = 1.0  # in standard deviations


@dataclass(frozen=True)
class Mode:
    point: Array
    log_density: float
    factor: Array  # F, where FFᵀ is the covariance of the Laplace approximation

    @property
    def log_mass(self) -> float:
        return self.log_density + np.linalg.slogdet(self.factor)[1]

    def is_near(self, point: Array) -> bool:
        return bool(np.linalg.norm(np.linalg.solve(self.factor, point - self.point)) < _SAME_MODE_DISTANCE)


def find_modes(model: Model, rng: np.random.Generator, search_far: bool = False) -> list[Mode]:
    """The distinct local maxima reached from random starts, heaviest first. Empty if there is none."""
    radii = np.array([_START_RADIUS] * 2 + [_FAR_RADIUS] * search_far)
    half = radii[:, None] * rng.uniform(-1, 1, (len(radii), model.dim))
    modes: list[Mode] = []
    # Mirrored starts are sure to find both signs of a parameter whose sign the data leave open.
    for start in np.concatenate([half, -half]):
        point = climb(model.density, start, _CLIMB_EVALUATIONS)
        if any(known.is_near(point) for known in modes):
            continue
        mode = _polish(model, point)
        if mode and not any(known.is_near(mode.point) for known in modes):
            modes.append(mode)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def is_bell_shaped(model: Model, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the curvature describes the mass around the mode. At the neck of a funnel it does not."""
    return bool(np.quantile(_drop_over_expected(model, mode, rng, 1.0), 0.25, method="lower") < 5)


def is_gaussian(model: Model, mode: Mode, rng: np.random.Generator) -> bool:
    """Whether the log density is close to quadratic, well into the tails."""
    return bool(np.abs(_drop_over_expected(model, mode, rng, 2.0) - 1).max() < 0.1)


def _drop_over_expected(model: Model, mode: Mode, rng: np.random.Generator, reach: float) -> Array:
    noise = reach * rng.standard_normal((8, model.dim))
    values, _ = model.density(mode.point + noise @ mode.factor.T)
    return (mode.log_density - values) / (np.sum(noise**2, axis=1) / 2)


def _polish(model: Model, point: Array) -> Mode | None:
    """Newton steps, because L-BFGS stops early when parameters differ widely in scale."""
    for _ in range(_NEWTON_STEPS):
        (value,), (gradient,) = model.density(point[None])
        factor = _laplace_factor(model, point)
        if factor is None or not np.isfinite(value):
            return None
        pull = factor.T @ gradient
        if pull @ pull < 0.1:
            return Mode(point, float(value), factor)
        trials = point + np.outer(0.25 ** np.arange(5), factor @ pull)
        point = trials[np.argmax(model.density(trials)[0])]
    return None


def _laplace_factor(model: Model, point: Array) -> Array | None:
    curvature = symmetric(np.array([_curvature_row(model, point, axis) for axis in range(model.dim)]))
    try:
        return np.linalg.inv(np.linalg.cholesky(curvature)).T if np.isfinite(curvature).all() else None
    except np.linalg.LinAlgError:
        return None


def _curvature_row(model: Model, point: Array, axis: int) -> Array:
    """A row of minus the Hessian, by central differences over a small part of a standard deviation."""
    direction = np.eye(1, model.dim, axis)[0]
    step = 1e-5 * max(1.0, abs(point[axis]))
    for _ in range(6):
        values, (behind, ahead) = model.density(point + np.outer([-step, step], direction))
        row = (behind - ahead) / (2 * step)
        if np.isfinite(values).all() and abs(row[axis]) * step**2 < 1e-2:
            return row
        step /= 100
    return np.full(model.dim, np.nan)
