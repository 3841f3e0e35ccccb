"""The answer by Stan's chains on a whole program. Chains cannot see a mode that they never visit, so the
other modes and the far tails are searched for as in any run. If Stan falls short, the exact sampler has a
try.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from consensus_bary.core.numerics import Mixture, covariance, derive_seed, stream
from consensus_bary.core.search.modes import Peak, find_peaks
from consensus_bary.core.search.screening import LINES, bumps
from consensus_bary.core.search.starts import at, random_starts
from consensus_bary.diagnostics.chains import shortfalls
from consensus_bary.diagnostics.evidence import ChainEvidence, Verdict
from consensus_bary.diagnostics.spreads import spread_errors
from consensus_bary.finish import exact
from consensus_bary.finish.draw import target_of
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.mcmc.flat.adaptation import MixtureAdaptation, NoStartError
from consensus_bary.finish.mcmc.run import CrossCheck, Run
from consensus_bary.finish.mcmc.runner import OverBudgetError, Runner
from consensus_bary.finish.mcmc.stan_chains import StanMetrics
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model
from consensus_bary.sampling.engines.engine import ChainRequest
from consensus_bary.sampling.whole import MOST_FITTED

MOST_GLOBALS = 20  # of a multilevel program whose modes are searched for along its scales
_CLIMBS = 4  # and their mirror images
_FEW_DIVERGENCES = (
    0.0005  # a share below the verdict's limit, from which the exact sampler tries all the same
)
_GRADIENTS_PER_DRAW = 6  # that it may take, if Stan's chains have only warnings
_TRY_EXACT = " --finish exact tries another sampler, for as long as that takes."


def sample_whole(
    start: CheckedFit, metrics: StanMetrics, runner: Runner, count: int, seed: int, say: Callable[[str], None]
) -> Posterior:
    model = runner.density.model
    request = exact.request_for(runner.density, count, seed)
    is_few = start.fit.dim <= (MOST_GLOBALS if model.grouped else MOST_FITTED)
    found = exact.find_group_modes(start, runner, seed) if is_few else None

    def by_exact_sampler(fit: Mixture) -> Posterior:
        if found:
            return exact.sample_groups(found, fit, request, runner, seed)
        return exact.sample_without_groups(
            start if is_few else replace(start, fit=fit), request, runner, seed
        )

    if (found and (len(found.modes) > 1 or found.unweighed)) or start.has_other_mode:
        say(
            "The posterior has several modes, which Stan's chains cannot weigh. The exact sampler takes over."
        )
        return by_exact_sampler(start.fit)

    run = Run(request, chains := metrics.chains(runner.run_segment, derive_seed(seed, "Stan")))
    run.extend(run.length)
    if found:
        check = CrossCheck(found.mixture.spread_errors(run.trace["point"]))
    elif is_few:
        adaptation = MixtureAdaptation.from_fit(start, target_of(runner.density), stream(seed, "exact"))
        check = adaptation.cross_check(run)[0]
    else:
        check = CrossCheck(spread_errors(run.trace["point"]))
    evidence = run.assess(check)
    points = run.points()
    fit = Mixture.gaussian(points.mean(0), covariance(points) + 1e-9 * np.diag(np.diag(start.fit.cov)))
    by_stan = exact.posterior_of(run, evidence, 1, chains.gradients, fit)
    by_stan.evidence["chains"]["is_stan"] = True
    by_stan = (
        exact.with_groups(by_stan, run, found, request, runner)
        if model.grouped
        else replace(by_stan, points=points)
    )
    if not _falls_short(evidence):
        return by_stan

    verdict = Verdict(tuple(by_stan.findings)).status
    if verdict != "failed" and not is_few:  # adapting to so many would take longer than Stan did
        return _with_advice(by_stan)
    say("Stan's chains fall short, so the exact sampler has a try.")
    if verdict != "failed":
        runner.limit(_GRADIENTS_PER_DRAW * max(count, 10_000), count)
    try:
        second = by_exact_sampler(fit)
    except (OverBudgetError, NoStartError):
        return _with_advice(by_stan)
    # Only the exact sampler's own mixing may be excused. What it found out about the posterior stands.
    is_worse = (
        verdict != "failed" and _mixes_worse(second, evidence) and not second.evidence["chains"]["modes"]
    )
    return by_stan if is_worse and by_stan.findings else second


def _falls_short(evidence: ChainEvidence) -> bool:
    return bool(
        shortfalls(evidence) or (evidence.health.divergences or 0) > _FEW_DIVERGENCES * evidence.health.draws
    )


def _mixes_worse(second: Posterior, first: ChainEvidence) -> bool:
    return bool(second.findings and second.evidence["chains"]["health"]["ess_bulk"] < first.health.ess_bulk)


def _with_advice(posterior: Posterior) -> Posterior:
    first = [replace(one, reason=one.reason + _TRY_EXACT) for one in posterior.findings[:1]]
    return replace(posterior, findings=first + posterior.findings[1:])


def peaks_of_whole(warmed: list[ChainRequest], density: FullDensity, seed: int) -> list[Peak]:
    """Of a program with many parameters: by climbs from the chains, from random places, and from mirror
    images.
    """
    return density.pool.submit(
        density.model.resident(None), _find_peaks, warmed, stream(seed, "search")
    ).result()


def _find_peaks(model: Model, warmed: list[ChainRequest], rng: np.random.Generator) -> list[Peak]:
    ends = np.array([request.start for request in warmed])
    fit = Mixture.gaussian(ends[0], np.diag(np.asarray(warmed[0].inverse_metric)))
    starts = at([*ends[1:], -ends[0]]) + random_starts(model.dim, rng, _CLIMBS)
    return find_peaks(fit, starts + bumps(model.density, fit, LINES[1], rng), model.density)
