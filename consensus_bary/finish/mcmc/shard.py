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
from consensus_bary.diagnostics.health import symptoms
from consensus_bary.diagnostics.retries import Retries
from consensus_bary.finish.mcmc.chains import CHAINS
from consensus_bary.finish.mcmc.driver import MOST_DOUBLINGS, Attempt, Driver
from consensus_bary.finish.mcmc.flat.adaptation import ATTEMPTS, MixtureAdaptation
from consensus_bary.finish.mcmc.flat.modes import ModeSurvey
from consensus_bary.finish.mcmc.flat.proposal import Proposal
from consensus_bary.finish.mcmc.marginal import Marginal
from consensus_bary.finish.mcmc.multilevel.adaptation import GroupAdaptation
from consensus_bary.finish.mcmc.multilevel.mixture import ModeMixture
from consensus_bary.finish.mcmc.multilevel.variational import NO_START, VariationalFit
from consensus_bary.finish.mcmc.run import Request, Run
from consensus_bary.finish.mcmc.segment import run_segment
from consensus_bary.finish.posterior import Target
from consensus_bary.models.model import Model
from consensus_bary.sampling.modes import modes_of
from consensus_bary.sampling.sampled import Sampled

SHARD_CHAINS = 20  # A shard needs few draws, so more chains would mostly be warming up.
_SHORT_WARM_UP = Attempt(0.7, (), 8, largest_step=1.0)


def draw_shard(
    driver: Driver[Any], layout: Layout, draws: int, started: float, is_judged: bool = True
) -> Sampled:
    """After warm-up. Of the global parameters, which `layout` names."""
    run = Run(
        Request(CHAINS * math.ceil(draws / CHAINS), layout.labels, layout), driver.chains, is_final=False
    )
    retries = Retries(0, MOST_DOUBLINGS if is_judged else 0)
    run.extend(run.length)
    while symptoms(health := run.health()) and retries.choose({"length"}) == "length":
        run.double()
        run.extend(run.length)
    points = run.points()
    return Sampled(run.draws(), points, health, points[:0], time.perf_counter() - started)


def sample_joint(model: Model, layout: Layout, draws: int, seed: int) -> Sampled:
    """Such shards only start the chains on all the rows, so their health is not judged."""

    def here(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
        return [function(model, *task) for task in tasks]

    # The scales wait for the rest. With few groups they would absorb a far intercept, and run away.
    started = time.perf_counter()
    groups = model.groups
    guess = Marginal.near(model.start[groups.globals])
    fit = VariationalFit(model, seed, is_rough=model.is_log_concave)
    if not (mode := fit.start(guess, held=groups.variance.coordinates)):
        raise RunError(NO_START)
    adaptation = GroupAdaptation(ModeMixture((mode.transform,), np.zeros(1)), here, layout, seed)
    driver = Driver(adaptation, adaptation.starts(SHARD_CHAINS), partial(run_segment, model), seed)
    driver.warm_up(_SHORT_WARM_UP)
    return draw_shard(driver, layout, draws, started, is_judged=False)


def sample_flat(model: Model, layout: Layout, draws: int, seed: int) -> Sampled:
    started = time.perf_counter()
    rng = stream(seed, "starts")
    nothing = Mixture.empty(model.dim)
    fits = [mode.laplace for mode in weighty(modes_of(model, rng))]
    fit = fits[0] if fits else Mixture.gaussian(np.zeros(model.dim), np.eye(model.dim))
    others = Mixture.joined(fits, np.ones(len(fits))) if len(fits) > 1 else nothing
    target = Target(model.density, layout.labels, layout, model.constrain)
    adaptation = MixtureAdaptation(Proposal.of(fit, others, nothing), ModeSurvey([], True), target, rng)
    driver = Driver(*adaptation.with_starts(SHARD_CHAINS), partial(run_segment, model), seed)
    driver.warm_up(ATTEMPTS[0])
    return draw_shard(driver, layout, draws, started)
