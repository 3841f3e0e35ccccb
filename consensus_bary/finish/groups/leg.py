"""A stretch of one multilevel chain. Its points are too many to keep, so the worker sums them up."""

import math
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Array, derive_seed
from consensus_bary.finish.exact.leg import Trace, jittered, step_change
from consensus_bary.finish.exact.nuts import Stats
from consensus_bary.finish.groups.mixture import ModeMixture, ModeWalker
from consensus_bary.finish.groups.orbits import transition
from consensus_bary.models.model import Model

BATCH = 125  # draws whose effects are summed up together


@dataclass(frozen=True)
class Wanted:
    """What to bring back, on the user's scale. The masks are over a chain's draws."""

    parameters: Layout  # the global ones, at every draw
    effects: Layout
    derived: Layout
    keeps_effects: np.ndarray
    keeps_derived: np.ndarray


@dataclass(frozen=True)
class GroupLeg:
    mixture: ModeMixture
    mode: int
    start: Array
    steps: Array  # the step size in each mode
    draws: int
    seed: int
    target_acceptance: float | None  # if given, the chain stays in its mode, whose step size is tuned
    wanted: Wanted | None

    def run(self, model: Model) -> Trace:
        """Per draw: `theta`, `mode`, `lp`, the statistics and what is wanted. Also `steps` and `end`."""
        rng, steps, batches = np.random.default_rng(self.seed), self.steps.copy(), []
        with np.errstate(all="ignore"):
            walker = ModeWalker(self.mixture, model.density, self.mode, self.start)
            for first in range(0, self.draws, BATCH):
                points, stats = np.empty((min(BATCH, self.draws - first), len(self.start))), []
                for row in range(len(points)):
                    outcome = self._iterate(walker, steps, first + row + 1, rng)
                    points[row] = walker.site.point
                    stats.append((walker.mode, walker.site.log_density, *outcome))
                columns = map(np.array, zip(*stats, strict=True))
                batch = dict(zip(("mode", "lp", *Stats._fields), columns, strict=True))
                batch["theta"] = points[:, self.mixture.atlases[0].conditional.tiers.globals]
                batches.append(batch | self._gather(model, points, first))
        trace = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        return trace | {"end": walker.site.point, "steps": steps}

    def _iterate(self, walker: ModeWalker, steps: Array, number: int, rng: np.random.Generator) -> Stats:
        if len(self.mixture) > 1 and not self.target_acceptance:
            walker.change_mode(rng)
        mode = walker.mode
        site, outcome = transition(walker.landscapes[mode], walker.site, jittered(steps[mode], rng), rng)
        walker.move(site, rng)
        if self.target_acceptance:
            change = step_change(outcome, self.target_acceptance, number)
            steps[mode] = min(steps[mode] * math.sqrt(change), math.pi / 2)
        return outcome

    def _gather(self, model: Model, points: Array, first: int) -> Trace:
        if not (wanted := self.wanted):
            return {}
        names = [*wanted.parameters.names, *wanted.effects.names, *wanted.derived.names]
        values, rows = (
            model.constrain(points, names, derive_seed(self.seed, first)),
            slice(first, first + BATCH),
        )
        parameters, effects, derived = np.split(
            values, np.cumsum([wanted.parameters.size, wanted.effects.size]), 1
        )
        return {
            "parameters": parameters.copy(),
            "effects": effects[wanted.keeps_effects[rows]],
            "derived": derived[wanted.keeps_derived[rows]],
            "batch_means": effects.mean(0)[None],
            "batch_variances": effects.var(0)[None],
        }
