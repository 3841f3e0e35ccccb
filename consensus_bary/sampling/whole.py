"""The warm-up of a program that Stan samples whole, and a few draws, which take the place of the shards'."""

from dataclasses import replace

import numpy as np

from consensus_bary.core.draws import Draws, Layout
from consensus_bary.core.numerics import Array
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.models.model import Model
from consensus_bary.models.stan.model import StanBackedModel
from consensus_bary.sampling.chains import CHAINS, Chain, Launch, plan_chains
from consensus_bary.sampling.engines.engine import FULL_WARMUP, ChainRequest
from consensus_bary.sampling.sampled import Sampled

PILOT_DRAWS = 100  # of a chain
_STEP_TUNING = 100  # draws of a chain
MOST_FITTED = 50  # parameters. Of more, a small data set's posterior is seldom close to any simple fit.


def plan_pilot(model: StanBackedModel, seed: int) -> Launch:
    """Stan's own warm-up, unless a bell shape says what it would find."""
    if not model.groups.factors and model.dim <= MOST_FITTED:
        launch = plan_chains(model, PILOT_DRAWS, seed, search_far=True)
        # These chains are the answer, so their steps are tuned well.
        requests = [replace(one, warmup=max(one.warmup, _STEP_TUNING), tune=True) for one in launch.requests]
        return Launch(requests, launch.modes)
    requests = [ChainRequest(seed, FULL_WARMUP, PILOT_DRAWS, chain=index) for index in range(CHAINS)]
    return Launch(requests, np.zeros((0, len(model.groups.globals))))


def pilot_of(model: Model, chains: list[Chain], modes: Array, layout: Layout, seconds: float) -> Sampled:
    """Of the global parameters, which `layout` names."""
    points = np.vstack([chain.points for chain in chains])
    stats = {name: np.concatenate([chain.stats[name] for chain in chains]) for name in chains[0].stats}
    draws = Draws(layout, model.constrain(points, layout.names), (PILOT_DRAWS,) * CHAINS, stats)
    return Sampled(draws, points[:, model.groups.globals], measure_health(draws), modes, seconds)


def pooled_tuning(chains: list[Chain]) -> list[ChainRequest]:
    """One short warm-up is a noisy guide, and the chain with the longest step has most of the divergences."""
    requests = [chain.resume for chain in chains]
    metric = np.mean([np.asarray(request.inverse_metric) for request in requests], axis=0)
    step = min(request.step_size for request in requests)
    return [replace(request, inverse_metric=metric, step_size=step) for request in requests]
