"""One transition of multinomial NUTS with a unit metric, by the same rules as Stan's.

Stan's own cannot serve here: it takes neither a density that is spread over shards nor a change of variables.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.core.numerics import Array

_DIVERGENCE = 1000.0  # nats of energy error


class Site(NamedTuple):
    """A place in the sampler's coordinates, and the same place in the model's."""

    position: Array
    height: float
    slope: Array
    point: Array
    log_density: float
    gradient: Array


Landscape = Callable[[Array], Site]


class Stats(NamedTuple):
    """Under ArviZ's names."""

    acceptance_rate: float
    step_size: float
    tree_depth: int
    n_steps: int
    diverging: bool
    energy: float
    reached_max_treedepth: bool  # or a kernel's other limit on its steps


@dataclass(slots=True)
class _Tree:
    """A stretch of trajectory, in the order in which it was grown."""

    first: Site
    first_momentum: Array
    last: Site
    last_momentum: Array
    momentum_sum: Array
    chosen: Site
    chosen_energy: float
    log_weight: float

    def reverse(self) -> None:
        self.first, self.last = self.last, self.first
        self.first_momentum, self.last_momentum = self.last_momentum, self.first_momentum

    def extend(self, later: "_Tree", chance: float, favour_later: bool) -> bool:
        """Join the two, and say whether the whole may grow further."""
        total = self.momentum_sum + later.momentum_sum
        goes_on = _moves_apart(total, self.first_momentum, later.last_momentum) and (
            self.first is self.last
            or (
                _moves_apart(
                    self.momentum_sum + later.first_momentum, self.first_momentum, later.first_momentum
                )
                and _moves_apart(
                    later.momentum_sum + self.last_momentum, self.last_momentum, later.last_momentum
                )
            )
        )
        log_weight = max(self.log_weight, later.log_weight) + math.log1p(
            math.exp(-abs(self.log_weight - later.log_weight))
        )
        if chance < math.exp(min(0.0, later.log_weight - (self.log_weight if favour_later else log_weight))):
            self.chosen, self.chosen_energy = later.chosen, later.chosen_energy
        self.last, self.last_momentum = later.last, later.last_momentum
        self.momentum_sum, self.log_weight = total, log_weight
        return goes_on


def _moves_apart(total: Array, first: Array, last: Array) -> bool:
    return bool(total.dot(first) > 0 and total.dot(last) > 0)


class _Trajectory:
    def __init__(self, landscape: Landscape, energy: float, rng: np.random.Generator) -> None:
        self._landscape, self._energy, self._rng = landscape, energy, rng
        self.steps, self.acceptance, self.diverging = 0, 0.0, False

    def grow(self, site: Site, momentum: Array, step: float, depth: int) -> _Tree | None:
        """2^depth further steps, or None if they diverge or turn back."""
        if depth:
            tree = self.grow(site, momentum, step, depth - 1)
            later = tree and self.grow(tree.last, tree.last_momentum, step, depth - 1)
            return tree if tree and later and tree.extend(later, self._rng.random(), False) else None
        momentum = momentum + step / 2 * site.slope
        site = self._landscape(site.position + step * momentum)
        momentum += step / 2 * site.slope
        energy = float(momentum.dot(momentum)) / 2 - site.height
        self.steps += 1
        if not energy - self._energy < _DIVERGENCE:
            self.diverging = True
            return None
        self.acceptance += math.exp(min(0.0, self._energy - energy))
        return _Tree(site, momentum, site, momentum, momentum, site, energy, self._energy - energy)


def transition(landscape: Landscape, site: Site, step: float, rng: np.random.Generator) -> tuple[Site, Stats]:
    momentum = rng.standard_normal(len(site.position))
    energy = float(momentum.dot(momentum)) / 2 - site.height
    trajectory = _Trajectory(landscape, energy, rng)
    tree = _Tree(site, momentum, site, momentum, momentum, site, energy, 0.0)
    depth, signed_step = 0, step
    while depth < MAX_TREE_DEPTH:
        if rng.random() < 0.5:
            tree.reverse()
            signed_step = -signed_step
        later = trajectory.grow(tree.last, tree.last_momentum, signed_step, depth)
        if later is None:
            break
        depth += 1
        if not tree.extend(later, rng.random(), True):
            break
    steps, is_cut_short = trajectory.steps, depth == MAX_TREE_DEPTH
    return tree.chosen, Stats(
        trajectory.acceptance / steps,
        step,
        depth,
        steps,
        trajectory.diverging,
        tree.chosen_energy,
        is_cut_short,
    )
