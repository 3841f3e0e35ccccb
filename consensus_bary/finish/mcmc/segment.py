"""A segment of one chain: so few draws that a run can show its progress, and be resumed."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Array, Density, Indices, derive_seed
from consensus_bary.finish.mcmc.kernel import Kernel, State, Stats
from consensus_bary.models.model import Model

BATCH = 125  # draws whose effects are summed up together
STATS = ("lp", *Stats._fields)
_JITTER = 0.15  # of a step size

# For each draw: `component`, the `STATS`, and the global coordinates of `point` and `gradient`.
Trace = dict[str, np.ndarray]


class Walker(Protocol):
    """One chain under a transform. Each of its moves leaves the posterior as it is."""

    component: int
    state: State

    def state_at(self, position: Array) -> State:
        """The log-density function of the present component, for a kernel to explore."""

    def jump(self, rng: np.random.Generator, is_tuning: bool) -> None:
        """Perhaps go to another component."""

    def move(self, state: State, rng: np.random.Generator) -> None:
        """Go to where the kernel ended."""


class Transform(Protocol):
    """Changes of variables, one for each component, under which the posterior is near standard normal."""

    @property
    def globals(self) -> Indices:
        """The coordinates that are few enough to keep at every draw."""

    def walker(self, density: Density, component: int, point: Array) -> Walker: ...


@dataclass(frozen=True)
class Outputs:
    """What to bring back on the user's scale. Effects may be many, so the worker thins and sums them."""

    parameters: Layout  # the global ones, at every draw
    effects: Layout
    derived: Layout
    keeps_effects: np.ndarray  # for each draw
    keeps_derived: np.ndarray

    def after(self, draws: int) -> "Outputs":
        return replace(
            self, keeps_effects=self.keeps_effects[draws:], keeps_derived=self.keeps_derived[draws:]
        )

    def at(self, model: Model, points: Array, seed: int) -> Trace:
        names = [*self.parameters.names, *self.effects.names, *self.derived.names]
        ends = np.cumsum([self.parameters.size, self.effects.size])
        parameters, effects, derived = np.split(model.constrain(points, names, seed), ends, axis=1)
        return {
            "parameters": parameters.copy(),
            "effects": effects[self.keeps_effects[: len(points)]],
            "derived": derived[self.keeps_derived[: len(points)]],
            "batch_means": effects.mean(0)[None],
            "batch_variances": effects.var(0)[None],
        }


@dataclass(frozen=True)
class Segment:
    """All that decides a segment's draws, so that any worker gives the same ones."""

    kernel: Kernel
    transform: Transform
    component: int
    start: Array
    steps: Array  # the step size in each component
    draws: int
    seed: int
    target_acceptance: float | None = None  # if given, the step sizes are tuned towards it
    outputs: Outputs | None = None


def run_segment(model: Model, segment: Segment) -> Trace:
    """The trace, the `end` point, and the `steps` as they were left after so many `visits`."""
    batches = []
    with np.errstate(all="ignore"):
        chain = _Chain(model, segment)
        for first in range(0, segment.draws, BATCH):
            points, batch = chain.advance(min(BATCH, segment.draws - first))
            if segment.outputs:
                batch |= segment.outputs.after(first).at(model, points, derive_seed(segment.seed, first))
            batches.append(batch)
    trace = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return trace | {"end": chain.walker.state.point, "steps": chain.steps, "visits": chain.visits}


class _Chain:
    def __init__(self, model: Model, segment: Segment) -> None:
        self._segment, self._rng = segment, np.random.default_rng(segment.seed)
        self.walker = segment.transform.walker(model.density, segment.component, segment.start)
        self.steps, self.visits = segment.steps.copy(), np.zeros(len(segment.steps))

    def advance(self, draws: int) -> tuple[Array, Trace]:
        """The whole points, and their trace."""
        points, rows = np.empty((draws, len(self._segment.start))), []
        kept = self._segment.transform.globals
        for draw in range(draws):
            stats, state = self._iterate(), self.walker.state
            points[draw] = state.point
            rows.append((self.walker.component, state.point_gradient[kept], state.point_log_density, *stats))
        trace = dict(
            zip(("component", "gradient", *STATS), map(np.array, zip(*rows, strict=True)), strict=True)
        )
        return points, trace | {"point": points.take(kept, axis=1)}

    def _iterate(self) -> Stats:
        walker, rng, kernel, target = (
            self.walker,
            self._rng,
            self._segment.kernel,
            self._segment.target_acceptance,
        )
        walker.jump(rng, is_tuning=target is not None)
        component = walker.component
        step = self.steps[component] * (1 + _JITTER * (2 * rng.random() - 1))
        state, stats = kernel.transition(walker.state_at, walker.state, step, rng)
        walker.move(state, rng)
        if target is not None:  # by stochastic approximation (Robbins and Monro, 1951)
            self.visits[component] += 1
            change = (
                kernel.learning_rate * (stats.acceptance_rate - target) / (3 + self.visits[component]) ** 0.8
            )
            self.steps[component] = min(self.steps[component] * math.exp(change), kernel.largest_step)
        return stats
