"""Write a result to its folder, or take the one that is already there."""

from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.draws import Draws
from consensus_bary.core.numerics import stream
from consensus_bary.diagnostics.distances import noise_floors, uvp_scores
from consensus_bary.finish.draw import draw_from
from consensus_bary.finish.posterior import Posterior
from consensus_bary.formula.design.encoding import Encoding
from consensus_bary.loading.regression.measuring import with_stand_in
from consensus_bary.merge.whitened import Merged
from consensus_bary.models.regression.rows import Rows
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.folder.files import as_saved
from consensus_bary.output.folder.fit_file import Fit
from consensus_bary.output.folder.run_folder import FORMAT_VERSION, MODEL, REPORT, SHARD_MODEL, read_folder
from consensus_bary.output.report.page import write_report
from consensus_bary.output.result import Result
from consensus_bary.output.session import Session
from consensus_bary.pipeline.judge import health_metrics
from consensus_bary.predictive.checks import REPLICATES, check_model
from consensus_bary.predictive.curves import conditional_curves
from consensus_bary.predictive.fitted import Fitted, JointDraws
from consensus_bary.sampling.sampled import Sampled, Shards

_FEWEST_CHECKED = 20  # observations. Checks on fewer would say little of the model, and much of each row.


def save(
    posterior: Posterior,
    judgement: dict[str, Any],
    barycenter: Merged | None,
    shards: Shards,
    reference: Sampled | None,
    session: Session,
) -> Result:
    """There is no `barycenter` if the draws are the prior's."""
    settings, folder, display, model = session.settings, session.folder, session.display, shards.model
    training = model.training if model else None
    if training and training.sample and len(training.sample.y) >= _FEWEST_CHECKED:
        is_prior = judgement.get("finish") == "prior"
        checks = predictive_checks(training.encoding, training.sample, posterior, is_prior, session)
        if checks and not barycenter:  # a prior is not meant to fit
            checks["misfit"] = None
        judgement = judgement | {"predictive_checks": checks}
    if training and training.specification and (counts := training.specification["summary"].get("censoring")):
        judgement = judgement | {"censoring": counts}
    if training and training.specimen is not None and len(training.specimen) >= _FEWEST_CHECKED:
        draws = JointDraws(posterior.draws, None)
        judgement = judgement | {"curves": conditional_curves(training.encoding, training.specimen, draws)}
    with display.stage("save", "Saving"):
        merged = _draw_barycenter(barycenter, shards, session) if barycenter else posterior.draws
        metrics = {"format_version": FORMAT_VERSION, "method": settings.method, **shards.origin, **judgement}
        metrics |= _scores(posterior.draws, merged, reference) if reference else {}
        metrics["warnings"] = list(dict.fromkeys(session.warnings))
        full = reference.draws if reference else None
        contents = Contents(
            posterior.draws, merged, full, shards.draws, metrics, folder.record, posterior.effects
        )
        contents = replace(contents, encoding=training.saved if training else None)
        stan = model.stan if model else None
        programs = {MODEL: stan.whole, SHARD_MODEL: stan.rewritten} if stan else {}
        sources = {name: program.source for name, program in programs.items() if program}
        measured = with_stand_in(posterior, model, session.stream("stand-in"))
        fit = Fit(posterior.fit, shards.columns, measured.expansion, measured.stand_in)
        folder.finish(contents, fit, sources)
    contents = replace(contents, metrics=as_saved(metrics | {"seconds": display.times}))
    folder.mark_finished(contents.metrics)
    report(contents, session)
    return Result(folder.path, contents)


def _draw_barycenter(barycenter: Merged, shards: Shards, session: Session) -> Draws:
    count, seed = session.settings.out_draws, session.settings.seed
    if shards.model:
        return draw_from(barycenter.fit, count, seed, shards.model, session.pool)
    assert shards.columns
    return shards.columns.draw(barycenter.fit, count, stream(seed, "result"))


def earlier_result(session: Session) -> Result | None:
    folder = session.folder
    if not folder.holds_this_result():
        return None
    session.display.say(f"{folder.path} already holds this result. --force computes it again.")
    contents = read_folder(folder.path)
    if not (folder.path / REPORT).exists():
        report(contents, session)
    return Result(folder.path, contents)


def report(contents: Contents, session: Session) -> None:
    try:
        with session.display.stage("report", "Drawing the report"):
            write_report(session.folder.path, contents)
    except Exception as error:  # whatever went wrong, it must not cost the run its result
        warn(f"The result is saved, but not its report ({error}). `consensus-bary report` tries again.")


def _scores(posterior: Draws, barycenter: Draws, reference: Sampled) -> dict[str, Any]:
    health, truth = health_metrics(reference), reference.draws
    if health["problems"]:
        warn(f"The full-data fit is unhealthy, so BW-UVP may mislead: {listing(health['problems'])}.")
    scores = {
        "barycenter": uvp_scores(barycenter.values, truth.values),
        "posterior": uvp_scores(posterior.select(truth.layout.names).values, truth.values),
    }
    return {"bw_uvp": scores | noise_floors(truth.values), "reference": health}


def predictive_checks(
    encoding: Encoding, sample: Rows, posterior: Posterior, is_prior: bool, session: Session
) -> dict[str, Any] | None:
    draws, rng = JointDraws(posterior.draws, posterior.effects), stream(session.settings.seed, "replicates")
    try:
        with session.display.stage("replicate", "Replicating the outcomes"), np.errstate(all="ignore"):
            return check_model(Fitted(encoding, draws, REPLICATES), sample, rng, is_prior)
    except (ArithmeticError, ValueError) as error:  # a wild posterior must not cost the run its result
        warn(f"The model could not be checked against the outcomes ({error}).")
        return None
