"""Stan's own NUTS on a whole program, a segment at a time, so that it is judged as any chains are."""

from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.core.numerics import Array, Density, Indices, derive_seed
from consensus_bary.finish.mcmc.chains import CHAINS, Chains, RunSegments
from consensus_bary.finish.mcmc.nuts import NUTS
from consensus_bary.finish.mcmc.segment import BATCH, Segment, Trace, Walker
from consensus_bary.models.stan.model import StanBackedModel
from consensus_bary.sampling.chains import run_chains
from consensus_bary.sampling.engines.engine import ChainRequest, Engine


@dataclass(frozen=True, eq=False)
class StanMetrics:
    """In place of a transform. Each chain is a component, and goes on from its own warm-up."""

    engine: Engine
    warmed: list[ChainRequest]
    globals: Indices

    def walker(self, density: Density, component: int, point: Array) -> Walker:
        raise TypeError("Stan moves these chains.")

    def chains(self, run_segments: RunSegments, seed: int) -> Chains:
        chains = Chains(NUTS, run_segments, seed)
        chains.transform, chains.components = self, list(range(CHAINS))
        chains.points = np.array([request.start for request in self.warmed])
        chains.steps = np.array([request.step_size for request in self.warmed])
        return chains


def run_stan_segment(model: StanBackedModel, segment: Segment) -> Trace:
    """As `run_segment`."""
    metrics, outputs = segment.transform, segment.outputs
    assert isinstance(metrics, StanMetrics) and outputs
    request = replace(
        metrics.warmed[segment.component], start=segment.start, draws=segment.draws, seed=segment.seed
    )
    (chain,) = run_chains(model, metrics.engine, [request])
    batches = [
        outputs.after(first).at(model, chain.points[first : first + BATCH], derive_seed(segment.seed, first))
        for first in range(0, segment.draws, BATCH)
    ]
    trace: Trace = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    trace |= chain.stats | {"reached_max_treedepth": chain.stats["tree_depth"] >= MAX_TREE_DEPTH}
    trace |= {
        "component": np.full(segment.draws, segment.component),
        "point": chain.points[:, metrics.globals],
    }
    return trace | {"end": chain.points[-1], "steps": segment.steps, "visits": np.ones(CHAINS)}
