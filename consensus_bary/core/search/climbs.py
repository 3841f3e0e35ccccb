"""Climbs from many starts in lockstep, so that one batch of points serves them all."""

from collections.abc import Callable
from functools import partial

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture, climb, in_lockstep, in_units
from consensus_bary.core.search.screening import best_of
from consensus_bary.core.search.starts import Proposed, Start

_EVALUATIONS = 200
_TOLERANCE = 0.01
_UNSCALED_EVALUATIONS = 600  # where the coordinates' scales may differ widely
_BEST_CANDIDATES = 8
_SAME_TOP = 0.01  # in a standardised model's units

# Whether a climb has come to a place where it is known to end.
HasArrived = Callable[[Array], bool]


class _ArrivedError(Exception):
    def __init__(self, point: Array) -> None:
        self.point = point


def tops_of(density: Density, starts: list[Start], fit: Mixture | None = None) -> Array:
    """Where each climb ends. They go in the units of the `fit`, if there is one."""
    points = np.array([start.point for start in starts])
    if not fit:
        return climb_all(density, starts, np.eye(points.shape[1]), _UNSCALED_EVALUATIONS)
    standard = [start._replace(point=z) for start, z in zip(starts, fit.standardised(points), strict=True)]
    return fit.mean + climb_all(in_units(density, fit.mean, fit.factor), standard, fit.factor) @ fit.factor.T


def other_optima(density: Density, known: Array, proposed: Proposed) -> list[Array]:
    """Of a standardised model: those that are reached, apart from the one next to the `known` point."""
    optima = [climb(density, known, _EVALUATIONS, _TOLERANCE)]

    def is_known(point: Array) -> bool:
        return any(np.abs(point - optimum).max() <= _SAME_TOP for optimum in optima)

    starts = [*proposed.starts, *best_of(density, proposed.candidates, _BEST_CANDIDATES)]
    for optimum in climb_all(density, starts, np.eye(len(known)), has_arrived=is_known):
        optima += [] if is_known(optimum) else [optimum]
    return optima[1:]


def climb_all(
    density: Density,
    starts: list[Start],
    coordinates: Array,
    evaluations: int = _EVALUATIONS,
    has_arrived: HasArrived = lambda _: False,
) -> Array:
    """`coordinates` has the direction of each that a start may hold, as a row."""
    jobs = [
        partial(_climb, start, coordinates[list(start.held)], evaluations, has_arrived) for start in starts
    ]
    return np.array(in_lockstep(density, jobs))


def _climb(start: Start, held: Array, evaluations: int, has_arrived: HasArrived, density: Density) -> Array:
    basis = np.linalg.qr(held.T).Q

    def while_held(points: Array) -> tuple[Array, Array]:
        values, gradients = density(points)
        return values, gradients - gradients @ basis @ basis.T

    def until_arrival(points: Array) -> tuple[Array, Array]:
        if has_arrived(points[0]):  # Most climbs end at a known optimum, and are spared their last steps.
            raise _ArrivedError(points[0].copy())
        return density(points)

    point = climb(while_held, start.point, start.settling, _TOLERANCE) if len(held) else start.point
    try:
        return climb(until_arrival, point, evaluations, _TOLERANCE)
    except _ArrivedError as arrival:
        return arrival.point
