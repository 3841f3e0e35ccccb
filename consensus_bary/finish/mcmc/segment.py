"""A segment of some chains: so few draws that a run can show its progress, and be resumed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Array, Indices, derive_seed
from consensus_bary.finish.mcmc.kernel import Team, Trace
from consensus_bary.finish.mcmc.split_hmc import Landscape
from consensus_bary.models.model import Model

_VALUES_AT_ONCE = 4_000_000  # of whole points, before they are turned into outputs


@dataclass(frozen=True)
class Outputs:
    """What to bring back on the user's scale. Effects may be many, so the worker thins and sums them."""

    parameters: Layout  # the global ones, at every draw
    effects: Layout
    derived: Layout
    keeps_effects: np.ndarray  # for each iteration
    keeps_derived: np.ndarray
    effects_dtype: str

    def after(self, iterations: int) -> "Outputs":
        return replace(
            self, keeps_effects=self.keeps_effects[iterations:], keeps_derived=self.keeps_derived[iterations:]
        )

    def at(self, model: Model, points: Array, seed: int) -> Trace:
        """From (chain, iteration, coordinate). The effects' moments are those of each chain, as one batch."""
        names = [*self.parameters.names, *self.effects.names, *self.derived.names]
        length = points.shape[1]
        values = model.constrain(pooled(points), names, seed).reshape(len(points), length, -1)
        ends = np.cumsum([self.parameters.size, self.effects.size])
        parameters, effects, derived = np.split(values, ends, axis=2)
        return {
            "parameters": parameters.copy(),
            "effects": effects.astype(self.effects_dtype, copy=False)[:, self.keeps_effects[:length]],
            "derived": derived[:, self.keeps_derived[:length]],
            "batch_means": effects.mean(1, keepdims=True),
            "batch_variances": effects.var(1, keepdims=True),
            "batch_sizes": np.full((len(points), 1), length),
        }


@dataclass(frozen=True)
class Segment:
    """All that decides a segment's draws, so that any worker gives the same ones."""

    transform: Any  # a `Transform`, or what Stan needs in its place
    components: Indices
    starts: Array
    steps: Array  # the step size in each component
    turn: float  # about how many radians a trajectory takes
    iterations: int
    seed: int
    target_acceptance: float | None = None  # if given, the step sizes are tuned towards it
    outputs: Outputs | None = None

    def of_chains(self, chains: Indices) -> "Segment":
        seed = derive_seed(self.seed, int(chains[0]))
        return replace(self, components=self.components[chains], starts=self.starts[chains], seed=seed)


def run_segment(model: Model, segment: Segment) -> Trace:
    """The (chain, iteration, ...) trace, each chain's `end`, and the `steps` after so many `visits`."""
    landscape = Landscape(model.density, segment.transform, model.is_bounded)
    rng = np.random.default_rng(segment.seed)
    size = max(1, _VALUES_AT_ONCE // segment.starts.size)
    outputs = list[Trace]()
    rows = []
    points = []
    with np.errstate(all="ignore"):
        team = Team(landscape, segment.components, segment.starts, segment.steps, rng)
        for row in team.iterate(segment.iterations, segment.turn, segment.target_acceptance):
            rows.append(row)
            if segment.outputs:
                points.append(team.states.points.copy())
                if len(points) == size or len(rows) == segment.iterations:
                    rest = segment.outputs.after(len(rows) - len(points))
                    seed = derive_seed(segment.seed, len(rows))
                    outputs.append(rest.at(model, np.stack(points, 1), seed))
                    points = []
    trace = {name: np.stack([row[name] for row in rows], 1) for name in rows[0]}
    trace |= in_one_batch(joined(outputs)) if outputs else {}
    return trace | {"end": team.states.points, "steps": team.steps[None], "visits": team.visits[None]}


def joined(traces: list[Trace], axis: int = 1) -> Trace:
    """One after another, or along the first axis side by side."""
    return {name: np.concatenate([trace[name] for trace in traces], axis) for name in traces[0]}


def pooled(per_chain: np.ndarray) -> np.ndarray:
    return per_chain.reshape(len(per_chain) * per_chain.shape[1], *per_chain.shape[2:])


def in_one_batch(trace: Trace) -> Trace:
    """With the moments of each chain's batches merged."""
    sizes = trace["batch_sizes"].sum(1, keepdims=True)
    shares = (trace["batch_sizes"] / sizes)[:, None]
    means = shares @ trace["batch_means"]
    variances = shares @ (trace["batch_variances"] + (trace["batch_means"] - means) ** 2)
    return trace | {"batch_means": means, "batch_variances": variances, "batch_sizes": sizes}
