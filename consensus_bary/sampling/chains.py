"""Starting and running chains, inside a worker."""

from dataclasses import dataclass, replace

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.draws import sampler_stats
from consensus_bary.core.numerics import Array, covariance, derive_seed, stream, symmetric
from consensus_bary.core.search.modes import weighty
from consensus_bary.models.model import Model
from consensus_bary.models.stan.model import StanBackedModel
from consensus_bary.sampling.engines.engine import FULL_WARMUP, ChainRequest, Engine, EngineOutput
from consensus_bary.sampling.modes import Mode, is_bell_shaped, is_gaussian, modes_of

CHAINS = 4
_SHORT_WARMUP = 25
# On a whitened Gaussian, three leapfrog steps of this size make half a turn, where NUTS stops. Stan's tuning
# would take seven smaller ones for no more effective draws. Past this many parameters, too few are accepted.
_HALF_TURN_STEP = 1.02
_HALF_TURN_DIMENSIONS = 16
_HALF_TURN_WARMUP = 10
_RETUNING_WARMUP = 100
_VALUES_PER_PIECE = 10_000_000
_FIRST_PIECE = 20


@dataclass(frozen=True)
class Launch:
    requests: list[ChainRequest]
    modes: Array  # (modes, D)


@dataclass(frozen=True)
class Chain:
    values: Array  # the parameters, in layout order
    points: Array  # the same draws, unconstrained
    stats: dict[str, np.ndarray]
    resume: ChainRequest  # carries on from the last draw, once given a seed and a length

    def joined(self, later: "Chain") -> "Chain":
        stats = {name: np.concatenate([self.stats[name], later.stats[name]]) for name in self.stats}
        values = np.vstack([self.values, later.values])
        points = np.vstack([self.points, later.points])
        return Chain(values, points, stats, later.resume)


def plan_chains(shard: StanBackedModel, draws_per_chain: int, seed: int, search_far: bool = False) -> Launch:
    """Chains spread around the modes with their curvature as metric, or else Stan's own warm-up."""
    model = shard.as_sampled
    rng = stream(seed, "starts")
    modes = modes_of(model, rng, search_far)
    heavy = weighty(modes)  # The others get no chain, but the verdict still weighs them on all the data.
    requests = [ChainRequest(seed, FULL_WARMUP, draws_per_chain, chain=index) for index in range(CHAINS)]
    if heavy and all(is_bell_shaped(model, mode, rng) for mode in heavy):
        requests = [_from_mode(model, heavy[i % len(heavy)], plain, rng) for i, plain in enumerate(requests)]
        if model.dim <= _HALF_TURN_DIMENSIONS and all(is_gaussian(model, mode, rng) for mode in heavy):
            requests = [
                replace(request, warmup=_HALF_TURN_WARMUP, step_size=_HALF_TURN_STEP, tune=False)
                for request in requests
            ]
    return Launch(requests, np.reshape([mode.point for mode in modes], (len(modes), model.dim)))


def _from_mode(model: Model, mode: Mode, request: ChainRequest, rng: np.random.Generator) -> ChainRequest:
    # Wider than the posterior, as R-hat needs, but not over a cliff that a short warm-up cannot climb.
    starts = mode.point + np.outer([1.5, 1.0, 0.5, 0.1, 0.0], mode.factor @ rng.standard_normal(model.dim))
    within_reach = mode.log_density - model.density(starts)[0] < 2 * model.dim + 10
    return replace(
        request,
        warmup=_SHORT_WARMUP,
        start=starts[np.argmax(within_reach)],
        inverse_metric=symmetric(mode.factor @ mode.factor.T),
        step_size=model.dim**-0.25,
    )


def retune(chains: list[Chain], draws_per_chain: int, seed: int) -> list[ChainRequest]:
    """Fresh chains from where these ended, with smaller steps and a metric learnt from their draws.

    Stan's own metric adaptation shrinks variances towards 0.001, which would swamp those of a large data set.
    """
    within = np.mean([covariance(chain.points) for chain in chains], axis=0)
    count = sum(len(chain.points) for chain in chains)
    trust = count / (count + 10 * len(within))
    requests = []
    for index, chain in enumerate(chains):
        before = np.asarray(chain.resume.inverse_metric)
        metric = trust * within + (1 - trust) * (before if before.ndim == 2 else np.diag(before))
        requests.append(
            replace(
                chain.resume,
                seed=derive_seed(seed, index),
                warmup=_RETUNING_WARMUP,
                tune=True,
                draws=draws_per_chain,
                inverse_metric=symmetric(metric),
                target_acceptance=1 - (1 - chain.resume.target_acceptance) / 4,
            )
        )
    return requests


def run_chains(model: StanBackedModel, engine: Engine, requests: list[ChainRequest]) -> list[Chain]:
    """In pieces, if the engine would otherwise hold per-row quantities for every draw."""
    most = _FIRST_PIECE if model.writes_quantities else requests[0].draws
    firsts = [replace(request, draws=min(most, request.draws)) for request in requests]
    chains = []
    for request, output in zip(requests, engine.sample(model.as_sampled, firsts), strict=True):
        chain = _read(model, request, output)
        length = max(_FIRST_PIECE, _VALUES_PER_PIECE // output.rows.shape[1])
        while (done := len(chain.values)) < request.draws:
            piece = replace(
                chain.resume,
                seed=derive_seed(request.own_seed, done),
                draws=min(request.draws - done, length),
            )
            chain = chain.joined(_read(model, piece, *engine.sample(model.as_sampled, [piece])))
        chains.append(chain)
    return chains


def _read(model: StanBackedModel, request: ChainRequest, output: EngineOutput) -> Chain:
    values, points = model.read_draws(output.rows)
    if not np.isfinite(points).all():
        raise RunError(
            "Draws ran to infinity or to the very edge of a constraint, as they do when a posterior is "
            "improper. Give every parameter a proper prior, or use fewer shards."
        )
    inverse_metric = output.inverse_metric
    resume = replace(
        request,
        chain=None,
        warmup=0,
        start=points[-1],
        inverse_metric=symmetric(inverse_metric) if inverse_metric.ndim == 2 else inverse_metric,
        step_size=output.step_size,
    )
    return Chain(values, points, sampler_stats(output.sampler_columns), resume)
