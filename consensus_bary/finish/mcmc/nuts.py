"""Multinomial NUTS with a unit metric (Hoffman and Gelman, 2014; Betancourt, 2017), by Stan's rules.

Stan's own cannot serve here: it takes neither a density that is spread over shards nor a change of variables.
"""

import math
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.core.numerics import Array
from consensus_bary.finish.mcmc.kernel import DIVERGENCE, Kernel, LogDensityFunction, State, Stats


@dataclass(slots=True)
class _Tree:
    """A part of a trajectory, in the order in which it was grown."""

    first: State
    first_momentum: Array
    last: State
    last_momentum: Array
    momentum_sum: Array
    chosen: State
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
    def __init__(self, state_at: LogDensityFunction, energy: float, rng: np.random.Generator) -> None:
        self._state_at, self._energy, self._rng = state_at, energy, rng
        self.steps, self.acceptance, self.diverging = 0, 0.0, False

    def grow(self, state: State, momentum: Array, step: float, depth: int) -> _Tree | None:
        """2^depth further steps, or None if they diverge or turn back."""
        if depth:
            tree = self.grow(state, momentum, step, depth - 1)
            later = tree and self.grow(tree.last, tree.last_momentum, step, depth - 1)
            return tree if tree and later and tree.extend(later, self._rng.random(), False) else None
        momentum = momentum + step / 2 * state.gradient
        state = self._state_at(state.position + step * momentum)
        momentum += step / 2 * state.gradient
        energy = float(momentum.dot(momentum)) / 2 - state.log_density
        self.steps += 1
        if not energy - self._energy < DIVERGENCE:
            self.diverging = True
            return None
        self.acceptance += math.exp(min(0.0, self._energy - energy))
        return _Tree(state, momentum, state, momentum, momentum, state, energy, self._energy - energy)


def transition(
    state_at: LogDensityFunction, state: State, step: float, rng: np.random.Generator
) -> tuple[State, Stats]:
    momentum = rng.standard_normal(len(state.position))
    energy = float(momentum.dot(momentum)) / 2 - state.log_density
    trajectory = _Trajectory(state_at, energy, rng)
    tree = _Tree(state, momentum, state, momentum, momentum, state, energy, 0.0)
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


NUTS = Kernel(transition, learning_rate=3.0, largest_step=math.inf)
