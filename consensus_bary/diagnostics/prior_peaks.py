"""Where the prior's own peaks would put posterior mass. A spike is too small to be hit by chance."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, climb, in_units
from consensus_bary.core.numerics.peaks import curvature

_TETHER = 100.0  # standard deviations. It keeps a climb on an improper prior from running away.
_CLIMB_EVALUATIONS = 100
_MAX_PEAKS = 6
_REACH = (6.0, 1_000.0)  # standard deviations, between which each probe draws its limit
_OPEN = 0.25  # the likelihood's share of the precision, below which it leaves a direction open
_PROBE_CLIMBS = 6
_SURPRISE = 1.0  # nats


class _Top(NamedTuple):
    place: Array
    log_density: float
    gradient: Array  # what the tether leaves
    sharpness: Array

    def parabola(self, points: Array) -> Array:
        offsets = points - self.place
        return self.log_density + np.sum(offsets * (self.gradient - offsets @ self.sharpness / 2), axis=1)


def prior_peaks(
    prior: Density,
    fit: Mixture,
    starts: Array,
    score: Array,
    stiffness: Array,
    probes: int,
    rng: np.random.Generator,
) -> Mixture:
    """For each peak, its Gaussian times the likelihood's, unless that is much like the fit.

    `score` and `stiffness` are the full density's gradient and curvature at the fit's mean, in its units.
    """
    standard = in_units(prior, fit.mean, fit.factor)
    origin = np.zeros(fit.dim)
    unit = np.eye(fit.dim)
    score = score - standard(origin[None])[1][0]
    stiffness = stiffness - curvature(standard, origin)
    tops: list[_Top] = []
    parts = [Mixture.gaussian(origin, unit)]
    surprises = _surprises(standard, _left_open(score, stiffness, probes, rng), tops)
    for start in itertools.chain([origin], fit.standardised(starts), surprises):
        place = climb(partial(_tethered, standard), start, _CLIMB_EVALUATIONS, tolerance=1e-4)
        if len(parts) > _MAX_PEAKS or any(np.linalg.norm(place - known.place) < 0.1 for known in tops):
            continue
        (log_density,), (gradient,) = standard(place[None])
        tops.append(top := _Top(place, log_density, gradient, curvature(standard, place)))
        if not np.isfinite(precision := stiffness + top.sharpness).all():
            continue
        sizes, axes = np.linalg.eigh(precision)
        factor = axes / np.sqrt(np.maximum(np.abs(sizes), _TETHER**-2))
        mean = factor @ factor.T @ (score + gradient + top.sharpness @ place)
        part = Mixture(np.ones(1), mean[None], factor[None])
        if all(_differ(part, known) for known in parts):
            parts.append(part)
    found = [part.affine(fit.factor, fit.mean) for part in parts[1:]]
    return Mixture.joined(found, np.ones(len(found))) if found else Mixture.empty(fit.dim)


def _left_open(score: Array, stiffness: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws from the likelihood's Gaussian, where alone another peak of the prior can hold mass.

    There are none if that is much like the fit, as it is with ample data.
    """
    sizes, axes = np.linalg.eigh(np.nan_to_num(stiffness))
    if sizes.min() > _OPEN:
        return np.empty((0, len(score)))
    reach = np.exp(rng.uniform(np.log(_REACH[0]), np.log(_REACH[1]), (count, 1)))
    variances = 1 / np.maximum(np.abs(sizes), reach**-2)
    return (variances * (score @ axes) + np.sqrt(variances) * rng.standard_normal(variances.shape)) @ axes.T


def _surprises(prior: Density, probes: Array, tops: list[_Top]) -> Iterator[Array]:
    """The probe that most exceeds what the `tops` so far explain, again and again.

    A narrow peak has a small basin, and a probe costs far less than a climb.
    """
    log_densities = prior(probes)[0] if len(probes) else np.empty(0)
    for _ in range(_PROBE_CLIMBS if len(probes) else 0):
        excess = log_densities - np.fmax.reduce([top.parabola(probes) for top in tops])
        best = int(np.nan_to_num(excess, nan=-np.inf).argmax())
        if not excess[best] > _SURPRISE:
            return
        log_densities[best] = -np.inf
        yield probes[best]


def _tethered(density: Density, points: Array) -> tuple[Array, Array]:
    values, gradients = density(points)
    return values - np.sum(points**2, axis=1) / (2 * _TETHER**2), gradients - points / _TETHER**2


def _differ(one: Mixture, other: Mixture) -> bool:
    relative = np.linalg.solve(other.factors[0], np.column_stack([one.factors[0], one.mean - other.mean]))
    widths = np.linalg.svd(relative[:, :-1], compute_uv=False)
    return bool(np.abs(np.log(widths)).max() > np.log(3) or np.linalg.norm(relative[:, -1]) > 3)
