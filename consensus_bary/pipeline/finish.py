"""From the barycenter to the answer: refine and check it, and sample exactly if that is not enough."""

from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.numerics import Mixture, in_units, stream
from consensus_bary.core.numerics.peaks import curvature
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.chains import judge_uncertain_spreads
from consensus_bary.diagnostics.evidence import Finding, Verdict
from consensus_bary.diagnostics.importance import weigh
from consensus_bary.diagnostics.other_modes import ClimbStart, scattered_starts
from consensus_bary.diagnostics.prior_peaks import prior_peaks
from consensus_bary.diagnostics.verdict import judge_shards, judge_solver
from consensus_bary.finish.draw import draw_from, target_of
from consensus_bary.finish.exact import sample_exactly
from consensus_bary.finish.fit import CheckedFit, Hints, check_fit
from consensus_bary.finish.mcmc.flat.adaptation import NoStartError
from consensus_bary.finish.mcmc.runner import Runner
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.precision_weighting import weigh_precisions
from consensus_bary.finish.refine import refine
from consensus_bary.finish.reshape import reshape
from consensus_bary.merge.whitened import Merged
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ShardedModel, ask, prior_gradient
from consensus_bary.pipeline.session import Session
from consensus_bary.sampling.modes import find_modes
from consensus_bary.sampling.sampled import Shards

_RESULT_DRAWS = 10_000
_WARM_UP_DRAWS = 4_000  # about, for the progress bar
# A user's program is checked at up to so many points, as far as this much work (points × data values) allows.
_CHECK_POINTS, _CHECK_WORK = 4_000, 2e8
_SEARCHED_ROWS = 20_000
_PRIOR_PROBES = (2_000, 30_000)  # on one shard, within the same work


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
    if model.grouped:  # its barycenter is of the global parameters alone, so there is no fit to check
        posterior = _by_chains(CheckedFit.unchecked(barycenter.fit), density, session)
        fit = posterior.fit
    else:
        checked = fit_and_check(barycenter.fit, shards, density, session)
        checked, fit = replace(checked, findings=checked.findings + doubts), checked.fit
        falls_short = settings.finish == "auto" and settings.refine and bool(checked.findings)
        finisher = _past_the_fit if settings.finish == "exact" or falls_short else _by_the_fit
        posterior = finisher(checked, density, session)
        posterior = replace(posterior, evidence=checked.evidence | posterior.evidence)
    if model.properties.weak_priors and not posterior.findings:
        warn_of_strong_priors(fit, model, session)
    return replace(posterior, evidence=posterior.evidence | {"density": density.metrics})


def _by_the_fit(checked: CheckedFit, density: FullDensity, session: Session) -> Posterior:
    count, seed = session.settings.out_draws, session.settings.seed
    with session.display.stage("draw", "Drawing from the result"):
        draws = draw_from(checked.fit, count, seed, density.model, session.pool, derived=True)
    findings = checked.findings + judge_uncertain_spreads(checked.uncertain_spreads)
    evidence = {"finish": "fit", "uncertain_spreads": list(map(asdict, checked.uncertain_spreads))}
    return Posterior(draws, findings, evidence, checked.fit)


def _past_the_fit(checked: CheckedFit, density: FullDensity, session: Session) -> Posterior:
    # A reason's first sentence says what is wrong. Its advice is about to be taken.
    reasons = Verdict(tuple(checked.findings)).reasons
    faults = [reason.partition(". ")[0].removesuffix(".") + "." for reason in reasons]
    if session.settings.finish == "auto":
        session.display.say(f"The fit is not good enough, so the exact sampler takes over. {faults[0]}")
    try:
        posterior = _by_chains(checked, density, session)
    except NoStartError as error:
        failed = replace(checked, findings=[*checked.findings, Finding("failed", str(error))])
        return _by_the_fit(failed, density, session)
    return replace(posterior, evidence=posterior.evidence | {"fit_faults": faults})


def _by_chains(start: CheckedFit, density: FullDensity, session: Session) -> Posterior:
    count = session.settings.out_draws
    with session.display.stage("exact", "Sampling the full density") as update:
        runner = Runner(density, session.folder, update, count + _WARM_UP_DRAWS)
        return sample_exactly(start, runner, count, session.settings.seed)


def fit_and_check(fit: Mixture, shards: Shards, density: FullDensity, session: Session) -> CheckedFit:
    seed, model, rough, refinement = session.settings.seed, density.model, density.rough, None
    rng, search = stream(seed, "refine"), stream(seed, "search")
    if session.settings.refine:
        with session.display.stage("refine", "Refining against the full density"):
            fit, refinement = refine(fit, rough, model.labels, rng)
            batch, reshapes = reshape(weigh(fit, rough, rng), rough, rng)
            fit, refinement = batch.fit, replace(refinement, rounds=refinement.rounds + reshapes)
    with session.display.stage("check", "Checking the result"):
        batch, peaks = batch if refinement else weigh(fit, rough, rng), None
        if not model.properties.has_known_form:
            affordable = int(_CHECK_WORK / (model.rows * model.values_per_row))
            batch = batch.extended(min(_CHECK_POINTS, affordable), density, search)
            standard, origin = in_units(density, fit.mean, fit.factor), np.zeros(fit.dim)
            local = scattered_starts(fit, search), standard(origin[None])[1][0], curvature(standard, origin)
            probes = int(np.clip(affordable * len(model.shards), *_PRIOR_PROBES)), stream(seed, "probes")
            peaks = session.pool.submit(model.resident(0), _prior_peaks, fit, *local, *probes).result()
        points = fit.matched_sample(_RESULT_DRAWS, stream(seed, "result"))
        starts = _climb_starts(shards, model, session) + _stated_modes(fit, model, session)
        return check_fit(batch, points, refinement, Hints(starts, peaks), target_of(density), search)


def _prior_peaks(model: Model, fit: Mixture, *arguments: Any) -> Mixture:
    return prior_peaks(model.prior, fit, *arguments)


def _climb_starts(shards: Shards, model: ShardedModel, session: Session) -> list[ClimbStart]:
    """Where each shard's chains and optimisers came to rest. Shards from elsewhere are searched now."""
    searches = {
        k: session.pool.submit(model.resident(k), find_modes, stream(session.settings.seed, "modes", k), True)
        for k, shard in enumerate(shards.sampled)
        if not model.properties.has_known_form and not len(shard.modes)
    }
    starts = []
    for k, shard in enumerate(shards.sampled):
        modes = [mode.point for mode in searches[k].result()] if k in searches else shard.modes
        starts += [ClimbStart(k + 1, point, True) for point in shard.chain_means]
        starts += [ClimbStart(k + 1, point, False) for point in modes]
    return starts


def _stated_modes(fit: Mixture, model: ShardedModel, session: Session) -> list[ClimbStart]:
    """The modes of all the rows, or of one tempered shard if they are many."""
    if model.properties.is_unimodal or not model.properties.has_known_form:
        return []
    resident = model.resident(None if model.rows <= _SEARCHED_ROWS else 0)
    rng = stream(session.settings.seed, "regression modes")
    found = session.pool.submit(resident, ask, "other_modes", fit.mean, model.properties.scales, rng).result()
    return [ClimbStart(None, point, False) for point in found]


def warn_of_strong_priors(fit: Mixture, model: ShardedModel, session: Session) -> None:
    resident = model.resident(0) if model.grouped else model.summands[0].resident
    score = session.pool.submit(resident, prior_gradient, fit.mean).result()
    weak = slice(model.properties.weak_priors)
    cov = fit.cov[weak, weak]
    shifts = cov @ score[weak] / np.sqrt(np.diag(cov))
    if moved := [label for label, size in zip(model.labels, shifts, strict=False) if abs(size) > 1]:
        warn(
            f"The prior moves {listing(moved)} by more than a posterior standard deviation, as it does when "
            "predictors are nearly collinear or a level separates the outcome. --prior-scale widens it."
        )
