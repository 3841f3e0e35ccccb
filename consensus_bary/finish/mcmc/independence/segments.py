"""Independence Metropolis (Tierney, 1994). No proposal depends on the chain, so they make one batch."""

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.finish.mcmc.chains import stacked
from consensus_bary.finish.mcmc.segment import BATCH, Segment, Trace
from consensus_bary.models.model import Model


def run_together(model: Model, log_density: Density, segments: list[Segment]) -> Trace:
    """Each segment's transform is the mixture that it proposes from. The density's gradient is not used."""
    proposal, streams = segments[0].transform, [np.random.default_rng(one.seed) for one in segments]
    assert isinstance(proposal, Mixture)
    candidates = [
        np.vstack([one.start, proposal.sample(one.draws, rng)])
        for one, rng in zip(segments, streams, strict=True)
    ]
    values = log_density(np.vstack(candidates))[0]
    log_weights = values - proposal.log_prob(np.vstack(candidates))
    by_chain = (np.split(array, len(segments)) for array in (values, log_weights))
    return stacked(
        [_run(model, *chain) for chain in zip(segments, streams, candidates, *by_chain, strict=True)]
    )


def _run(
    model: Model, segment: Segment, rng: np.random.Generator, candidates: Array, values: Array, logs: Array
) -> Trace:
    """The first candidate is where the chain starts."""
    visited, log_weights = [0], logs.tolist()
    for number, slack in enumerate(rng.standard_exponential(segment.draws).tolist(), start=1):
        visited.append(number if log_weights[number] + slack > log_weights[visited[-1]] else visited[-1])
    points, zeros = candidates[visited[1:]], np.zeros(segment.draws, int)
    trace: Trace = {"component": zeros, "point": points, "lp": values[visited[1:]]}
    trace |= {"proposed": candidates[1:], "proposed_lp": values[1:]}
    trace["acceptance_rate"] = np.exp(np.minimum(logs[1:] - logs[visited[:-1]], 0))
    # There is no trajectory, so nothing diverges or is cut short, and the energy is all potential.
    trace |= {"step_size": zeros + np.nan, "tree_depth": zeros, "n_steps": zeros + 1, "energy": -trace["lp"]}
    trace |= dict.fromkeys(("diverging", "reached_max_treedepth"), zeros > 0)
    if outputs := segment.outputs:
        firsts = range(0, segment.draws, BATCH)
        batches = [outputs.after(first).at(model, points[first : first + BATCH], 0) for first in firsts]
        trace |= {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return trace | {"end": points[-1], "steps": segment.steps, "visits": np.ones(1)}
