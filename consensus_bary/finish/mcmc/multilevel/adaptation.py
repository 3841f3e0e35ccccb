"""A transform for each mode of a multilevel posterior, which pilots improve and importance weights check."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Array, derive_seed, stream
from consensus_bary.diagnostics.spreads import errors_from_tail
from consensus_bary.finish.mcmc.chains import IN_LOCKSTEP
from consensus_bary.finish.mcmc.driver import Attempt, Starts
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.multilevel.masses import compare_masses, weigh_mode
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.finish.mcmc.multilevel.transform import GroupTransform
from consensus_bary.finish.mcmc.multilevel.variational import VariationalFit
from consensus_bary.finish.mcmc.run import CrossCheck, Run
from consensus_bary.finish.mcmc.segment import pooled
from consensus_bary.models.model import Model

ATTEMPTS = Attempt(0.78, (12, 18), 10, 1.0), Attempt(0.93, (), 15, 0.4), Attempt(0.97, (), 15, 0.2)
# The shorter turn often takes one step, for a third as many effective draws.
SHORT_ATTEMPTS = Attempt(0.72, (8, 10), 7, turn=1.15), *ATTEMPTS[1:]
_FIRST_STEP = 0.5
_TRIAL_POINTS = 16
_MOST_LOSS = 10.0  # in nats, as a wider transform is rightly lower at most points
_SETTLING = 0.2  # of a pilot
_FEWEST_TO_ADAPT_TO = 80  # draws in a mode

# Calls `function(model, *task)` for each task, wherever the model is.
Map = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]


@dataclass(frozen=True)
class GroupAdaptation:
    transform: ModeMixture
    map: Map
    layout: Layout  # the variables in which modes are compared
    seed: int
    has_all_modes: bool = True

    def starts(self, chains: int = IN_LOCKSTEP) -> Starts:
        rng = stream(self.seed, "starts")
        transforms = self.transform.transforms
        modes = np.arange(chains) * len(transforms) // chains
        points = [one.sample(count, rng) for one, count in zip(transforms, np.bincount(modes), strict=True)]
        return Starts(modes, np.vstack(points))

    def first_steps(self, target_acceptance: float, earlier: Array) -> Array:
        return earlier if len(earlier) else np.full(len(self.transform), _FIRST_STEP)

    def adapted(self, trace: Trace) -> tuple[Self, float]:
        settled = slice(int(_SETTLING * trace["component"].shape[1]), None)
        thetas = pooled(trace["point"][:, settled])
        visited = pooled(trace["component"][:, settled])
        transforms = list(self.transform.transforms)
        modes = np.flatnonzero(np.bincount(visited) >= _FEWEST_TO_ADAPT_TO)
        modes = modes[~np.isin(modes, self.transform.shelves)]
        tasks = [(transforms[mode], thetas[visited == mode], self.seed) for mode in modes]
        for mode, transform in zip(modes, self.map(_adapt, tasks), strict=True):
            transforms[mode] = transform
        return replace(self, transform=replace(self.transform, transforms=tuple(transforms))), math.inf

    def cross_check(self, run: Run) -> tuple[CrossCheck, Self]:
        mixture = self.transform
        errors = mixture.spread_errors(run.trace["point"])
        if len(mixture) == 1:
            return CrossCheck(errors), self
        draws = pooled(run.judged)
        tasks = [
            (mixture, k, self.layout.names, draws.shape[1], derive_seed(self.seed, "weigh", k))
            for k in range(len(mixture))
        ]
        weighed = self.map(weigh_mode, tasks)
        modes, tail = compare_masses(
            run.trace["component"], weighed, mixture.log_masses, self.layout.labels, self.has_all_modes
        )
        unsettled = [
            errors_from_tail(weighed[k].values, modes.masses[k].weighed_mass * weighed[k].weights, draws)
            for k in mixture.shelves
        ]
        return CrossCheck(errors, tail, modes, np.linalg.norm(unsettled, axis=0)), self


def _adapt(model: Model, transform: GroupTransform, thetas: Array, seed: int) -> GroupTransform:
    """Where the effects' density is bumpy, a measured curvature can be wild. The old one then stays."""
    adapted = VariationalFit(model, seed).adapted(transform, thetas)
    noise = stream(seed, "trial").standard_normal((_TRIAL_POINTS, transform.dim))
    with np.errstate(all="ignore"):
        placed = [one.place(noise) for one in (transform, adapted)]
        before, after = (model.density(points)[0] + log_jacobians for points, log_jacobians, _ in placed)
        return adapted if np.mean(before - after) < _MOST_LOSS else transform
