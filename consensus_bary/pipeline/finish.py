"""From the barycenter to the answer: refine and check it, and sample exactly if that is not enough."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import cast

import numpy as np

from consensus_bary.core import warn
from consensus_bary.core.numerics import Mixture, covariance
from consensus_bary.core.numerics.expansion import MOST_SAVED_DIMENSIONS, Expansion
from consensus_bary.core.numerics.peaks import laplace_approximation
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.chains import judge_uncertain_spreads
from consensus_bary.diagnostics.evidence import Finding, Refinement, Round, Verdict
from consensus_bary.diagnostics.importance import FIRST_POINTS, FULL_POINTS, weigh, weigh_a_few
from consensus_bary.diagnostics.quantities import uncertain_quantities
from consensus_bary.diagnostics.verdict import judge_shards, judge_solver
from consensus_bary.finish.draw import draws_at, quantities_of, reported_by, result_points, target_of
from consensus_bary.finish.exact import sample_exactly
from consensus_bary.finish.fit import CheckedFit, Hints, check_fit, survey_fit
from consensus_bary.finish.integrated.integration import Integration, IntegrationError
from consensus_bary.finish.mcmc.flat.adaptation import NoStartError
from consensus_bary.finish.mcmc.independence.adaptation import NoProposalError
from consensus_bary.finish.mcmc.runner import Runner
from consensus_bary.finish.mcmc.stan_chains import StanMetrics
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.precision_weighting import weigh_precisions
from consensus_bary.finish.refine import refine, round_points
from consensus_bary.finish.reshape import reshape
from consensus_bary.finish.starts import models_starts, peaks_of_prior, shards_starts
from consensus_bary.finish.subsampling import Subsampling
from consensus_bary.finish.whole import MOST_GLOBALS, peaks_of_whole, sample_whole
from consensus_bary.merge.whitened import Merged
from consensus_bary.models.full_density import FullDensity
from consensus_bary.pipeline.session import Session
from consensus_bary.sampling.sampled import Shards
from consensus_bary.sampling.whole import MOST_FITTED

_RESULT_DRAWS = 10_000
_WARM_UP_DRAWS, _ROUNDS, _SEARCH_POINTS = 4_000, 3, 400  # about, for the progress display
_SAMPLE_POINTS, _SAMPLE_DRAWS = 4, 3  # the same for a working sample; and how often one may be drawn
# A user's program is checked at up to so many points, as far as this much work (points × data values) allows.
_CHECK_POINTS, _CHECK_WORK = 4_000, 2e8
_PRIOR_PROBES = (2_000, 30_000)  # on one shard, within the same work
# Below this effective share of a fit's weights, independence chains cost less than reshaping and checking it.
# Below the second, so few weights say nothing of a wide model's many moments.
_WORTH_CHECKING = (0.95, 0.8)


def finish(barycenter: Merged, shards: Shards, session: Session) -> Posterior:
    settings, model = session.settings, shards.model
    # A fit rests on the shards and the solver. With no density to check it, chains that disagree are fatal.
    doubts = judge_shards(shards.healths, "warning" if model else "failed")
    doubts += judge_solver(barycenter.converged, barycenter.info)
    if not model:
        assert shards.columns
        posterior = weigh_precisions(barycenter.fit, shards, shards.columns, cast(CombineSettings, settings))
        return replace(posterior, findings=posterior.findings + doubts)

    density = FullDensity(model, session.pool)
    if shards.warmed and settings.finish == "auto":
        posterior = _whole(barycenter.fit, shards, density, session)
    elif model.grouped:  # its barycenter is of the global parameters alone, so there is no fit to check
        posterior = _by_chains(CheckedFit.unchecked(barycenter.fit), density, session)
    elif model.integrated:
        posterior = _integrated(barycenter.fit, doubts, shards, density, session)
    else:
        posterior = _flat(barycenter.fit, doubts, shards, density, session)
    prior_warning = model.properties.prior_warning
    if prior_warning and not posterior.findings and (warning := prior_warning(_moments_of(posterior))):
        warn(warning)
    return replace(posterior, evidence={"density": density.metrics} | posterior.evidence)


def _flat(
    fit: Mixture, doubts: list[Finding], shards: Shards, density: FullDensity, session: Session
) -> Posterior:
    subsampling = Subsampling(density, session.settings.seed, session.settings.refine)
    if density.model.properties.is_wide and session.settings.refine:
        with _counted("refine", "Climbing to the mode", _SEARCH_POINTS, density, session):
            fit = laplace_approximation(density, fit.mean, density.curvature)
    while True:
        fit, refinement = _refine_on_sample(fit, subsampling, density, session)
        posterior = _from_checked(_check(fit, refinement, shards, density, session), doubts, density, session)
        if _holds_on_all_rows(posterior, subsampling, session):
            return subsampling.recorded_in(posterior)


def _whole(fit: Mixture, shards: Shards, density: FullDensity, session: Session) -> Posterior:
    """By a fit, if one passes every check, as its draws are independent. Otherwise Stan's chains go on."""
    model, settings, checked = density.model, session.settings, CheckedFit.unchecked(fit)
    if not model.grouped and fit.dim <= MOST_FITTED:
        checked = _check(*_refine(fit, density, session), shards, density, session)
        if not checked.findings:
            return _from_checked(checked, [], density, session)
    elif fit.dim > MOST_GLOBALS:
        with session.display.stage("check", "Searching for other modes"):
            assert shards.warmed
            checked = replace(checked, peaks=peaks_of_whole(shards.warmed[1], density, settings.seed))
    assert shards.warmed
    metrics = StanMetrics(*shards.warmed, model.groups.globals)
    with session.display.stage("exact", "Sampling the full density") as update:
        runner = Runner(density, session.folder, update, settings.out_draws)
        posterior = sample_whole(
            checked, metrics, runner, settings.out_draws, settings.seed, session.display.say
        )
    return replace(posterior, evidence=checked.evidence | posterior.evidence)


def _integrated(
    fit: Mixture, doubts: list[Finding], shards: Shards, density: FullDensity, session: Session
) -> Posterior:
    """As for a flat model, under a checked quadrature. If that fails, chains sample the effects too."""
    settings, display = session.settings, session.display
    subsampling = Subsampling(density, settings.seed, settings.refine)
    integration = Integration(
        density, settings.seed, settings.finish != "fit" and settings.refine, subsampling
    )
    try:
        fit, refinement = _refine_on_sample(fit, subsampling, density, session, integration)
        while True:
            with display.stage("check", "Checking the integration"):
                integration.suit(fit)
                subsampling.complete()
                integration.check_near(fit)
            checked = _check(fit, refinement, shards, density, session)
            posterior = _from_checked(checked, doubts, density, session)
            if not _holds_on_all_rows(posterior, subsampling, session):
                fit, refinement = _refine(fit, density, session)
                continue
            with display.stage("check", "Checking the integration"):
                if integration.accepts(posterior):
                    break
            fit = Mixture.gaussian(posterior.fit.mean, posterior.fit.cov)
        with display.stage("draw", "Drawing the group effects") as update:
            return integration.with_effects(subsampling.recorded_in(posterior), update)
    except (IntegrationError, NoProposalError) as error:
        display.say(f"Chains on all the parameters take over, as {error}.")
        assert density.model.integrated
        joint = FullDensity(density.model.integrated.joint(str(error)), session.pool)
        posterior = _by_chains(CheckedFit.unchecked(fit), joint, session)
        return replace(posterior, evidence=posterior.evidence | {"density": joint.metrics})


@contextmanager
def _counted(
    name: str, description: str, expected: int, density: FullDensity, session: Session
) -> Iterator[None]:
    """A stage whose progress is the density's evaluations. Past the `expected`, it expects twice as many."""
    done = 0.0

    def advance(points: float) -> None:
        nonlocal done, expected
        done += points
        expected *= 2 if done > expected + 1 else 1
        update(round(done), expected)

    with session.display.stage(name, description) as update:
        density.on_work = advance
        update(0, expected)
        try:
            yield
        finally:
            density.on_work = None


def _refine_on_sample(
    fit: Mixture,
    subsampling: Subsampling,
    density: FullDensity,
    session: Session,
    integration: Integration | None = None,
) -> tuple[Mixture, Refinement | None]:
    """On a working sample, if there are rows enough. That is drawn anew if the fit outgrows it."""
    rounds: list[Round] = []
    for _ in range(_SAMPLE_DRAWS if subsampling.is_possible else 1):
        if subsampling.is_possible or integration:
            task = "Drawing a working sample" if subsampling.is_possible else "Choosing how to integrate"
            with _counted("refine", task, _SAMPLE_POINTS + 2 * fit.dim, density, session):
                fit = subsampling.draw_near(fit)
                if integration:
                    integration.suit(fit)
                subsampling.complete()
        fit, refinement = _refine(fit, density, session)
        rounds += refinement.rounds if refinement else []
        if subsampling.suits(fit):
            break
    return fit, refinement and replace(refinement, rounds=rounds)


def _holds_on_all_rows(posterior: Posterior, subsampling: Subsampling, session: Session) -> bool:
    if not subsampling.is_possible:
        return True
    with session.display.stage("check", "Testing the working sample on all the rows"):
        holds = subsampling.accepts(posterior)
    if not holds:
        session.display.say("The working sample errs too much, so all the rows take its place.")
    return holds


def _refine(fit: Mixture, density: FullDensity, session: Session) -> tuple[Mixture, Refinement | None]:
    if not session.settings.refine:
        return fit, None
    curvature = density.curvature if density.model.properties.is_wide and not density.working else None
    expected = _ROUNDS * round_points(fit.dim, curvature)
    with _counted("refine", "Refining against the full density", expected, density, session):
        return refine(fit, density.rough, density.model.labels, session.stream("refine"), curvature)


def _check(
    fit: Mixture, refinement: Refinement | None, shards: Shards, density: FullDensity, session: Session
) -> CheckedFit:
    settings, model, rough = session.settings, density.model, density.rough
    seed, rng, search = settings.seed, session.stream("refine"), session.stream("search")

    def hints(fit: Mixture, peaks: Mixture | None = None) -> Hints:
        return Hints(shards_starts(shards.sampled, density, seed) + models_starts(fit, density, seed), peaks)

    # With the groups integrated out, chains cost no more than a new shape would, and only that needs
    # gradients.
    is_wide = model.properties.is_wide
    prefers_chains = bool((model.integrated or is_wide) and refinement and settings.finish != "fit")
    weighing = partial(density, method="log_density") if prefers_chains else rough
    with _counted("check", "Checking the result", FIRST_POINTS, density, session):
        batch = weigh_a_few(fit, weighing, rng)
        is_skewed = batch.ess < _WORTH_CHECKING[is_wide] * len(batch.points)
        if refinement and prefers_chains and (settings.finish == "exact" or is_skewed):
            return survey_fit(batch, refinement, hints(fit), target_of(density))
        batch = batch.extended(FULL_POINTS, weighing, rng) if is_wide else weigh(fit, weighing, rng, batch)
    if refinement and not (prefers_chains or is_wide):
        with _counted("refine", "Correcting the fit's shape", FULL_POINTS, density, session):
            batch, reshapes = reshape(batch, rough, rng)
            fit, refinement = batch.fit, replace(refinement, rounds=refinement.rounds + reshapes)
    with _counted("check", "Searching the tails and for other modes", _SEARCH_POINTS, density, session):
        peaks, target = None, target_of(density)
        if not model.properties.has_known_form:
            # Its working sample was not chosen with the rows in view, and could lack those that make a mode.
            target = replace(target, density=density.under(), rough_density=None, log_density=None)
            target = replace(target, reported=reported_by(model, session.pool, settings.out_draws))
            affordable = int(_CHECK_WORK / (model.rows * model.values_per_row))
            batch = batch.extended(min(_CHECK_POINTS, affordable), density, search)
            probes = int(np.clip(affordable * len(model.shards), *_PRIOR_PROBES))
            probes = probes if model.properties.has_prior else _PRIOR_PROBES[0]
            peaks = peaks_of_prior(fit, density, probes, search, seed)
        points = result_points(fit, _RESULT_DRAWS, seed)
        checked = check_fit(batch, points, refinement, hints(fit, peaks), target, search)
    if model.training and not prefers_chains and fit.dim <= MOST_SAVED_DIMENSIONS:
        return replace(checked, expansion=Expansion.of(fit, batch.points, batch.gradients))
    return checked


def _from_checked(
    checked: CheckedFit, doubts: list[Finding], density: FullDensity, session: Session
) -> Posterior:
    checked, settings = replace(checked, findings=checked.findings + doubts), session.settings
    falls_short = settings.finish == "auto" and settings.refine and bool(checked.findings)
    finisher = _past_the_fit if settings.finish == "exact" or falls_short else _by_the_fit
    posterior = finisher(checked, density, session)
    return replace(
        posterior,
        evidence=checked.evidence | posterior.evidence,
        expansion=checked.expansion,
        density=density,
        other_modes=tuple(peak.mode for peak in checked.peaks[1:]),
    )


def _by_the_fit(checked: CheckedFit, density: FullDensity, session: Session) -> Posterior:
    count, seed = session.settings.out_draws, session.settings.seed
    with session.display.stage("draw", "Drawing from the result"):
        points = result_points(checked.fit, count, seed)
        quantities = quantities_of(density.model, session.pool, count, seed)
        draws = draws_at(points, quantities, density.model, session.pool)
        # As for the parameters, what counts is whether a result of the default size settles an sd.
        derived = draws.values[None, :, density.model.layout.size :]
        spreads = uncertain_quantities(derived, quantities, math.sqrt(min(count / _RESULT_DRAWS, 1)))
    spreads = sorted([*checked.uncertain_spreads, *spreads], key=lambda spread: -spread.error)
    findings = checked.findings + judge_uncertain_spreads(spreads)
    evidence = {"finish": "fit", "uncertain_spreads": list(map(asdict, spreads))}
    return Posterior(draws, findings, evidence, checked.fit, points=points)


def _past_the_fit(checked: CheckedFit, density: FullDensity, session: Session) -> Posterior:
    # A reason's first sentence says what is wrong. Its advice is about to be taken.
    reasons = Verdict(tuple(checked.findings)).reasons
    faults = [reason.partition(". ")[0].removesuffix(".") + "." for reason in reasons]
    if session.settings.finish == "auto":
        session.display.say(f"The fit is not good enough, so the exact sampler takes over. {faults[0]}")
    try:
        posterior = _by_chains(checked, density, session)
    except (NoStartError, NoProposalError) as error:
        if density.model.integrated and isinstance(error, NoProposalError):
            raise  # for the joint model's chains to take over
        reason = (
            f"The exact sampler cannot run, as {error}." if isinstance(error, NoProposalError) else str(error)
        )
        failed = replace(checked, findings=[*checked.findings, Finding("failed", reason)])
        return _by_the_fit(failed, density, session)
    return replace(posterior, evidence=posterior.evidence | {"fit_faults": faults})


def _by_chains(start: CheckedFit, density: FullDensity, session: Session) -> Posterior:
    count = session.settings.out_draws
    with session.display.stage("exact", "Sampling the full density") as update:
        runner = Runner(density, session.folder, update, count + _WARM_UP_DRAWS)
        return sample_exactly(start, runner, count, session.settings.seed)


def _moments_of(posterior: Posterior) -> Mixture:
    """The fit of chains is their proposal, which is wider than the posterior."""
    points = posterior.points
    if "chains" not in posterior.evidence or points is None or len(points) < 10 * posterior.fit.dim:
        return posterior.fit
    return Mixture.gaussian(points.mean(0), covariance(points))
