"""Stan's own NUTS on a whole program, a segment at a time, so that it is judged as any chains are."""

from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.core.numerics import Indices, derive_seed
from consensus_bary.finish.mcmc.chains import CHAINS, Chains, RunSegment
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.segment import Segment, joined
from consensus_bary.models.stan.model import StanBackedModel
from consensus_bary.sampling.chains import run_chains
from consensus_bary.sampling.engines.engine import ChainRequest, Engine

_BATCH = 125  # draws whose effects are summed up together


@dataclass(frozen=True, eq=False)
class StanMetrics:
    """In place of a transform. Each chain is a component, and goes on from its own warm-up."""

    engine: Engine
    warmed: list[ChainRequest]
    globals: Indices

    def chains(self, run_segment: RunSegment, seed: int) -> Chains:
        chains = Chains(np.arange(CHAINS), np.array([one.start for one in self.warmed]), run_segment, seed)
        chains.transform = self
        chains.steps = np.array([one.step_size for one in self.warmed])
        return chains


def run_stan_segment(model: StanBackedModel, segment: Segment) -> Trace:
    """As `run_segment`, for one chain."""
    metrics = segment.transform
    outputs = segment.outputs
    (component,) = segment.components
    (start,) = segment.starts
    assert outputs
    request = replace(metrics.warmed[component], start=start, draws=segment.iterations, seed=segment.seed)
    (chain,) = run_chains(model, metrics.engine, [request])
    batches = [
        outputs.after(first).at(
            model, chain.points[None, first : first + _BATCH], derive_seed(segment.seed, first)
        )
        for first in range(0, segment.iterations, _BATCH)
    ]
    own = chain.stats | {"reached_max_treedepth": chain.stats["tree_depth"] >= MAX_TREE_DEPTH}
    own |= {"component": np.full(segment.iterations, component), "point": chain.points[:, metrics.globals]}
    own |= {"end": chain.points[-1], "steps": segment.steps, "visits": np.ones(CHAINS)}
    return joined(batches) | {name: rows[None] for name, rows in own.items()}
