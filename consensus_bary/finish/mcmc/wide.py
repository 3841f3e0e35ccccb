"""Chains for a log-concave posterior of hundreds of parameters, where no mixture is close enough to jump by.

A point is mean + factor · y, and each coordinate of y is a monotone map of a standard normal. The factor is
triangular, so that a factor's level, whose skew is its own, has an axis of its own.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from consensus_bary.core.numerics import Array, Density, Indices, Mixture
from consensus_bary.diagnostics.spreads import spread_errors
from consensus_bary.finish.mcmc.chains import IN_LOCKSTEP
from consensus_bary.finish.mcmc.driver import Attempt, Starts
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.run import CrossCheck, Run
from consensus_bary.finish.mcmc.transform import Placed, Transform

ATTEMPTS = Attempt(0.72, (), 20), Attempt(0.93, (), 15, 0.4), Attempt(0.97, (), 15, 0.2)
_FIRST_STEP = 0.5
_KNOTS = np.linspace(-3.6, 3.6, 10)  # of the standard normal
_SPACING = _KNOTS[1] - _KNOTS[0]
_NODES = 1.2 * np.sinh(np.linspace(-3.3, 3.3, 17))  # along each axis, in the fit's standard deviations
_FINE, _BISECTIONS = 32, 60


@dataclass(frozen=True, eq=False)
class MarginalMaps:
    """For each coordinate, a map whose log slope is linear between the `_KNOTS`, and level beyond."""

    values: Array  # (knots, coordinates)
    log_slopes: Array

    @classmethod
    def matching(cls, log_densities: Array, gradients: Array) -> "MarginalMaps":
        """From each axis's log density and its derivative at the `_NODES`, as (nodes, coordinates)."""
        places = np.interp(np.arange((len(_NODES) - 1) * _FINE) / _FINE, np.arange(len(_NODES)), _NODES)
        falls = np.maximum(np.nan_to_num(log_densities - log_densities.max(0)), -1e6)
        logs = _concave_interpolation(places, falls, gradients)
        masses = np.exp(logs - logs.max(0)) * np.gradient(places)[:, None]
        shares = (masses.cumsum(0) - masses / 2) / masses.sum(0)
        edges = np.r_[_KNOTS - _SPACING / 2, _KNOTS[-1] + _SPACING / 2, 0.0]
        quantiles = np.array(
            [np.interp(edges, ndtri(own.clip(1e-15, 1 - 1e-15)), places) for own in shares.T]
        ).T
        log_slopes = np.log(np.maximum(np.diff(quantiles[:-1], axis=0) / _SPACING, 1e-3))
        rises = _SPACING * np.exp(log_slopes[:-1]) * _growth(np.diff(log_slopes, axis=0))
        maps = cls(np.vstack([np.zeros(rises.shape[1]), rises.cumsum(0)]), log_slopes)
        return replace(maps, values=maps.values + quantiles[-1] - maps.apply(np.zeros(rises.shape[1]))[0])

    def apply(self, t: Array) -> tuple[Array, Array, Array]:
        """The result, the log of its derivative, and the derivative of that."""
        piece = np.clip((t - _KNOTS[0]) / _SPACING, -1, len(_KNOTS) - 1)
        left = np.clip(piece.astype(np.intp), 0, len(_KNOTS) - 1)
        width = t.shape[-1]
        places = left * width + np.arange(width)
        first, along = self.log_slopes.take(places), t - _KNOTS[left]
        bend = (self.log_slopes.take(places + width, mode="clip") - first) / _SPACING
        bend *= (piece >= 0) & (piece < len(_KNOTS) - 1)
        rise = bend * along
        return self.values.take(places) + np.exp(first) * along * _growth(rise), first + rise, bend

    def undo(self, y: Array) -> Array:
        t, step = np.zeros(y.shape), 1e3
        for _ in range(_BISECTIONS):
            t, step = t + step * np.sign(y - self.apply(t)[0]), step / 2
        return t


def _growth(x: Array) -> Array:
    """(eˣ − 1)/x."""
    x = x + 1e-300
    return np.expm1(x) / x


def _concave_interpolation(places: Array, values: Array, slopes: Array) -> Array:
    """Cubic between the `_NODES`, but within the chord and the tangents, as a concave function is."""
    left = np.arange(len(places)) // _FINE
    width = np.diff(_NODES)[left, None]
    s = (places - _NODES[left])[:, None] / width
    first, last, rise, fall = values[left], values[left + 1], slopes[left] * width, slopes[left + 1] * width
    chord = first + s * (last - first)
    cubic = chord + s * (1 - s) * ((1 - s) * (rise - last + first) - s * (fall - last + first))
    return np.maximum(chord, np.minimum(cubic, np.minimum(first + s * rise, last - (1 - s) * fall)))


class WideTransform(Transform):
    def __init__(self, fit: Mixture, density: Density) -> None:
        """Each axis takes the law that it has when the others are at zero."""
        along = [density(fit.mean + node * fit.factor.T) for node in _NODES]
        slopes = np.array([np.vecdot(gradients, fit.factor.T) for _, gradients in along])
        self._maps = MarginalMaps.matching(np.array([values for values, _ in along]), slopes)
        self._mean, self._factor, self.globals = fit.mean, fit.factor, np.arange(fit.dim)

    def place(self, components: Indices, positions: Array) -> Placed:
        """The log Jacobian leaves out the factor's, which is constant."""
        y, log_slopes, bends = self._maps.apply(positions)
        return Placed(
            self._mean + y @ self._factor.T,
            log_slopes.sum(1),
            lambda gradients: gradients @ self._factor * np.exp(log_slopes) + bends,
        )

    def locate(self, components: Indices, points: Array) -> Array:
        return self._maps.undo(solve_triangular(self._factor, (points - self._mean).T, lower=True).T)


@dataclass(frozen=True)
class WideAdaptation:
    transform: WideTransform

    def starts(self, rng: np.random.Generator) -> Starts:
        components = np.zeros(IN_LOCKSTEP, int)
        positions = rng.standard_normal((IN_LOCKSTEP, len(self.transform.globals)))
        return Starts(components, self.transform.place(components, positions).points)

    def first_steps(self, target_acceptance: float, earlier: Array) -> Array:
        return earlier if len(earlier) else np.full(1, _FIRST_STEP)

    def adapted(self, trace: Trace) -> tuple[Self, float]:
        """A pilot has too few draws to improve on so large a factor."""
        return self, math.inf

    def cross_check(self, run: Run) -> tuple[CrossCheck, Self]:
        """The tails of a log-concave density fall at least exponentially, so they hide no mass."""
        return CrossCheck(spread_errors(run.trace["point"])), self
