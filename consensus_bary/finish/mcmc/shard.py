"""A shard's posterior by short chains under the driver, for a model that Stan's engines do not sample."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Mixture, stream
from consensus_bary.core.search.modes import weighty
from consensus_bary.diagnostics.health import measure_health, symptoms
from consensus_bary.finish.mcmc.chains import CHAINS, end_to_end
from consensus_bary.finish.mcmc.driver import Adaptation, Attempt, Driver, Starts
from consensus_bary.finish.mcmc.flat.adaptation import ATTEMPTS, MixtureAdaptation
from consensus_bary.finish.mcmc.flat.modes import ModeSurvey
from consensus_bary.finish.mcmc.flat.proposal import Proposal
from consensus_bary.finish.mcmc.kernel import Trace
from consensus_bary.finish.mcmc.multilevel.adaptation import GroupAdaptation
from consensus_bary.finish.mcmc.multilevel.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.finish.mcmc.multilevel.variational import NO_START, VariationalFit
from consensus_bary.finish.mcmc.run import as_draws
from consensus_bary.finish.mcmc.segment import joined, pooled, run_segment
from consensus_bary.finish.posterior import Target
from consensus_bary.models.model import Model
from consensus_bary.output.folder.shard_files import Finished, file_of
from consensus_bary.sampling.modes import modes_of
from consensus_bary.sampling.sampled import Sampled

SHARD_CHAINS = 20  # A shard needs few draws, so more chains would mostly be warming up.
_SHORT_WARM_UP = Attempt(0.7, (), 8, largest_step=1.0)
MOST_DOUBLINGS = 2


def sample_shard(model: Model, layout: Layout, draws: int, seed: int, key: str) -> Finished:
    """Of the global parameters, which `layout` names."""
    started = time.perf_counter()
    adaptation, starts, attempt = (_multilevel if model.groups.factors else _flat)(model, layout, seed)
    driver = Driver(adaptation, starts, partial(run_segment, model), seed)
    driver.warm_up(attempt)
    # A joint model's shards only start its chains, and their health is not judged.
    return draw_shard(
        driver, model, layout, draws, 0 if model.groups.factors else MOST_DOUBLINGS, started, key
    )


def draw_shard(
    driver: Driver[Any],
    model: Model,
    layout: Layout,
    draws: int,
    most_doublings: int,
    started: float,
    key: str,
) -> Finished:
    """After warm-up. Chains that are not healthy are doubled."""
    traces: list[Trace] = []
    for doublings in range(1 + most_doublings):
        traces += driver.chains.advance(math.ceil(draws / len(driver.chains)) * 2 ** max(doublings - 1, 0))
        length = math.ceil(draws / CHAINS) * 2**doublings
        trace = {name: end_to_end(rows)[:, :length] for name, rows in joined(traces).items()}
        points = pooled(trace["point"])
        found = as_draws(layout, model.constrain(points, layout.names).reshape(CHAINS, length, -1), trace)
        if not symptoms(health := measure_health(found)):
            break
    sampled = Sampled(found, points, health, points[:0], time.perf_counter() - started)
    return Finished(sampled, file_of(sampled, key))


def _multilevel(model: Model, layout: Layout, seed: int) -> tuple[Adaptation, Starts, Attempt]:
    def here(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
        return [function(model, *task) for task in tasks]

    # The scales wait for the rest. With few groups they would absorb a far intercept, and run away.
    groups = model.groups
    guess = Marginal.near(np.zeros(len(groups.globals)))
    fit = VariationalFit(model, seed, is_rough=model.is_log_concave)
    if not (mode := fit.start(guess, held=groups.variance.coordinates)):
        raise RunError(NO_START)
    adaptation = GroupAdaptation(ModeMixture((mode.transform,), np.zeros(1)), here, layout, seed)
    return adaptation, adaptation.starts(SHARD_CHAINS), _SHORT_WARM_UP


def _flat(model: Model, layout: Layout, seed: int) -> tuple[Adaptation, Starts, Attempt]:
    rng, nothing = stream(seed, "starts"), Mixture.empty(model.dim)
    fits = [mode.laplace for mode in weighty(modes_of(model, rng))]
    fit = fits[0] if fits else Mixture.gaussian(np.zeros(model.dim), np.eye(model.dim))
    others = Mixture.joined(fits, np.ones(len(fits))) if len(fits) > 1 else nothing
    target = Target(model.density, layout.labels, layout, model.constrain)
    adaptation = MixtureAdaptation(Proposal.of(fit, others, nothing), ModeSurvey([], True), target, rng)
    return *adaptation.with_starts(SHARD_CHAINS), ATTEMPTS[0]
