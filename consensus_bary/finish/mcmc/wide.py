"""Chains for a log-concave posterior of hundreds of parameters, where no mixture is close enough to jump by.

A point is mean + factor · y, and each coordinate of y is a skewed standard normal. The factor is
triangular, so that a factor's level, whose skew is its own, has an axis of its own.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from consensus_bary.core.numerics import Array, Density, Indices, Mixture
from consensus_bary.diagnostics.spreads import spread_errors
from consensus_bary.finish.mcmc.chains import IN_LOCKSTEP
from consensus_bary.finish.mcmc.driver import Attempt, Starts
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.marginal import Marginal, SkewTransform
from consensus_bary.finish.mcmc.run import CrossCheck, Run
from consensus_bary.finish.mcmc.transform import Placed, Transform

ATTEMPTS = Attempt(0.72, (), 20), Attempt(0.93, (), 15, 0.4), Attempt(0.97, (), 15, 0.2)
_FIRST_STEP = 0.5
_SCORES = np.linspace(-2.5, 2.5, 11)  # of the standard normal
_NODES = 1.2 * np.sinh(np.linspace(-3.3, 3.3, 17))  # along each axis, in the fit's standard deviations
_FINE = 32
_RADIUS = 2.0  # of the skew, within which it is nearly a parabola


def _quantiles(log_densities: Array, gradients: Array) -> Array:
    """At the `_SCORES`, from each axis's log density and its derivative at the `_NODES`, as its column."""
    places = np.interp(np.arange((len(_NODES) - 1) * _FINE) / _FINE, np.arange(len(_NODES)), _NODES)
    falls = np.maximum(np.nan_to_num(log_densities - log_densities.max(0)), -1e6)
    logs = _concave_interpolation(places, falls, gradients)
    masses = np.exp(logs - logs.max(0)) * np.gradient(places)[:, None]
    shares = (masses.cumsum(0) - masses / 2) / masses.sum(0)
    return np.array([np.interp(ndtr(_SCORES), own, places) for own in shares.T]).T


def _concave_interpolation(places: Array, values: Array, slopes: Array) -> Array:
    """Cubic between the `_NODES`, but within the chord and the tangents, as a concave function is."""
    left = np.arange(len(places)) // _FINE
    width = np.diff(_NODES)[left, None]
    s = (places - _NODES[left])[:, None] / width
    first = values[left]
    last = values[left + 1]
    rise = slopes[left] * width
    fall = slopes[left + 1] * width
    chord = first + s * (last - first)
    cubic = chord + s * (1 - s) * ((1 - s) * (rise - last + first) - s * (fall - last + first))
    return np.maximum(chord, np.minimum(cubic, np.minimum(first + s * rise, last - (1 - s) * fall)))


class WideTransform(Transform):
    def __init__(self, fit: Mixture, density: Density) -> None:
        """Each axis takes the law that it has when the others are at zero."""
        along = [density(fit.mean + node * fit.factor.T) for node in _NODES]
        slopes = np.array([np.vecdot(gradients, fit.factor.T) for _, gradients in along])
        quantiles = _quantiles(np.array([values for values, _ in along]), slopes)
        centres, widths, skew = SkewTransform.through(_SCORES, quantiles, _RADIUS)
        straight = Marginal.gaussian(fit.mean + fit.factor @ centres, fit.factor * widths)
        self._marginal = replace(straight, skew=skew)
        self.globals = np.arange(fit.dim)

    def place(self, components: Indices, positions: Array) -> Placed:
        return Placed(*self._marginal.place(positions))

    def locate(self, components: Indices, points: Array) -> Array:
        return self._marginal.locate(points)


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
