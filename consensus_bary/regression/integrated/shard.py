"""The posterior of a shard whose groups are integrated out, by independence chains under the driver."""

import time
from functools import partial

from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Mixture, stream
from consensus_bary.core.numerics.peaks import laplace_approximation
from consensus_bary.core.search.climbs import other_optima
from consensus_bary.core.search.modes import find_peaks
from consensus_bary.core.search.starts import at
from consensus_bary.diagnostics.importance import ImportanceSample
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.mcmc.driver import Driver
from consensus_bary.finish.mcmc.independence.adaptation import ATTEMPTS, IndependenceAdaptation
from consensus_bary.finish.mcmc.segment import run_segment
from consensus_bary.finish.mcmc.shard import SHARD_CHAINS, draw_shard
from consensus_bary.finish.posterior import Target
from consensus_bary.finish.refine import refine
from consensus_bary.models.model import CallableModel, Model
from consensus_bary.models.sharded import NodeLimits
from consensus_bary.regression.integrated.integral import Rule
from consensus_bary.regression.integrated.model import IntegratedModel
from consensus_bary.regression.integrated.nodes import NodeChoice
from consensus_bary.sampling.sampled import Sampled

_FIRST_NODES = 5
_TRIAL_POINTS = 50
_GOOD_SHARE = 0.9  # at which a Laplace approximation needs no refinement
_SHARD_SLACK = 4.0  # on the quadrature's error. The shards' scatter is larger by far.


def sample_integrated(
    model: Model, layout: Layout, draws: int, seed: int, limits: NodeLimits, is_whole: bool = False
) -> Sampled:
    """The chains of all the rows are a reference, so they also cover any other modes."""
    assert isinstance(model, IntegratedModel)
    started = time.perf_counter()
    rng = stream(seed, "start")
    choice = NodeChoice(lambda rule: partial(model.density, rule=rule), limits, model.rows)
    fit = laplace_approximation(choice.under(Rule((_FIRST_NODES,) * len(limits.terms))), model.start)
    rule = choice.choose(fit, choice.fewest(), rng, 1.0 if is_whole else _SHARD_SLACK)
    density = choice.under(rule)
    log_density = partial(model.log_density, rule=rule)
    rough = partial(model.rough_density, rule=rule)
    points = fit.sample(_TRIAL_POINTS, rng)
    if ImportanceSample(fit, points, *log_density(points)).ess < _GOOD_SHARE * _TRIAL_POINTS:
        fit = refine(fit, rough, layout.labels, rng)[0]
    optima = other_optima(density, fit.mean, model.far_starts(fit.mean, rng)) if is_whole else []
    peaks = find_peaks(fit, at(optima), density) if optima else []
    start = CheckedFit(fit, peaks, Mixture.empty(fit.dim), [], {})
    target = Target(density, layout.labels, layout, model.constrain, rough, log_density)
    adaptation = IndependenceAdaptation.from_fit(start, target, rng).for_draws(draws)
    without_gradients = CallableModel(model.groups, log_density, model.prior, model.constrain)
    driver = Driver(*adaptation.with_starts(SHARD_CHAINS), partial(run_segment, without_gradients), seed)
    driver.warm_up(ATTEMPTS[0])
    return draw_shard(driver, layout, draws, started)
