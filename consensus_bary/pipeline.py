"""The two ways from input to a run folder: split, sample, merge, refine, check, save."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from consensus_bary.aggregate.merge import merge_shards
from consensus_bary.aggregate.methods import check_method
from consensus_bary.aggregate.precision import implied_weights, to_likelihood_tempered
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.core.arrays import Array
from consensus_bary.core.draws import Draws
from consensus_bary.core.errors import InputError, collecting_warnings, warn
from consensus_bary.core.hashing import digest
from consensus_bary.core.mixture import Mixture
from consensus_bary.core.seeds import derive_seed, stream
from consensus_bary.core.settings import CombineSettings, RunSettings, Settings
from consensus_bary.core.wording import listing
from consensus_bary.diagnostics.health import symptoms
from consensus_bary.diagnostics.verdict import judge_shards, judge_solver
from consensus_bary.execution.pool import Pool, open_pool
from consensus_bary.output.contents import Contents
from consensus_bary.output.fit_file import Fit
from consensus_bary.output.folder import RunFolder, claim_folder, shard_file
from consensus_bary.output.progress import Stages
from consensus_bary.output.result import Result
from consensus_bary.stages import record
from consensus_bary.stages.correct import correct_with_model
from consensus_bary.stages.load import load_problem, path_of, run_name
from consensus_bary.stages.model_scale import draw_from
from consensus_bary.stages.posteriors import Sampled, save_sampled
from consensus_bary.stages.preload import preload_solver
from consensus_bary.stages.problem import Problem
from consensus_bary.stages.sample import Sampler, default_draws, default_reference_draws
from consensus_bary.stages.save import finished_result, save_result
from consensus_bary.stages.weigh_precisions import correct_without_model, judge_signs
from consensus_bary.stan.choice import choose_engine


@dataclass(frozen=True)
class Placement:
    """Where a job runs and is kept. None of it changes the draws."""

    out: Path | None
    force: bool
    workers: int | None
    scheduler: Any
    progress: bool


@dataclass(frozen=True)
class _Session:
    pool: Pool
    stages: Stages
    warnings: list[str]


@dataclass(frozen=True)
class _Answer:
    fit: Fit
    posterior: Draws
    barycenter: Draws
    metrics: dict[str, Any]


def run(data: Any, settings: RunSettings, placement: Placement) -> Result:
    engine = choose_engine(settings.sampler, Path(settings.executable) if settings.executable else None)
    with _session(settings, placement) as session:
        stages = session.stages
        with stages.stage("prepare", "Reading and splitting the data"):
            problem, filled = load_problem(data, settings, session.pool, placement.scheduler is not None)
        count = len(problem.shard_rows)
        draws = settings.draws or default_draws(problem)
        reference_draws = (
            (settings.reference_draws or default_reference_draws(problem)) if filled.reference else None
        )
        hashes = {"data": problem.data_digest, "model": problem.program.digest}
        sources = {"data": path_of(data)}
        description = record.run_record(
            "run",
            sources,
            settings,
            hashes,
            (problem.split_digest, count, draws, engine.name),
            reference_draws,
        )

        with claim_folder(placement.out, run_name(data, settings), description, placement.force) as folder:
            if folder.holds_this_result():
                return finished_result(folder, stages)
            stages.say(
                f"{sum(problem.shard_rows):,} rows, {len(problem.labels)} parameters. Engine: {engine.name}."
            )
            sampler = Sampler(problem, engine, session.pool, folder, settings.seed)
            with stages.stage("sample", f"Sampling {count} shards") as update:
                shards = sampler.sample(
                    list(range(count)), draws, update, lambda: preload_solver(settings.method)
                )
            if sampler.reused:
                stages.say(f"Reused {sampler.reused} of {count} shards from {folder.path}.")

            points = [shard.points for shard in shards]
            answer = _answer_with_model(shards, points, problem.weights, problem, settings, session)
            answer.metrics.update(engine=engine.name, reused_shards=sampler.reused)

            reference = None
            if reference_draws:
                with stages.stage("reference", "Sampling the full data") as update:
                    (reference,) = sampler.sample([None], reference_draws, update)
                if found := symptoms(reference.health):
                    warn(
                        f"The full-data fit is unhealthy, so BW-UVP may mislead: {listing(s.text for s in found)}."
                    )
                answer.metrics.update(
                    record.reference_metrics(answer.posterior, answer.barycenter, reference)
                )
            return _save(folder, answer, shards, reference, problem, session)


def combine(
    sources: Sequence[Any], data: Sequence[Any], settings: CombineSettings, placement: Placement
) -> Result:
    from consensus_bary.stages.load_draws import load_for_model, load_without_model, shard_labels
    from consensus_bary.stages.load_model import load_shard_data

    labels = shard_labels(sources)
    with _session(settings, placement) as session:
        with session.stages.stage("prepare", f"Reading {len(labels)} shards"):
            problem = load_shard_data(data, len(labels), settings, session.pool) if settings.model else None
            if problem:
                shards = load_for_model(sources, labels, problem, session.pool)
            else:
                shards, column_map = load_without_model(sources, labels, settings)
        weights = _shard_weights(shards, settings, problem.weights if problem and len(data) > 1 else None)
        points = [shard.points for shard in shards]
        if settings.tempering == "prior":
            points = [
                to_likelihood_tempered(part, weight) for part, weight in zip(points, weights, strict=True)
            ]
        hashes = {"draws": digest(shards[0].draws.layout.labels, [shard.draws.values for shard in shards])}
        hashes |= {"data": problem.data_digest, "model": problem.program.digest} if problem else {}
        named = {"shards": [path_of(source) for source in sources], "data": [path_of(part) for part in data]}
        meaning = {
            k: v for k, v in asdict(settings).items() if k in ("tempering", "weights", "positive", "bounds")
        }
        description = record.run_record("combine", named, settings, hashes, meaning)

        with claim_folder(placement.out, "combined", description, placement.force) as folder:
            if folder.holds_this_result():
                return finished_result(folder, session.stages)
            for number, shard in enumerate(shards, start=1):
                save_sampled(folder, shard_file(number), shard, description["inputs_key"])
            if problem:
                answer = _answer_with_model(shards, points, weights, problem, settings, session)
            else:
                answer = _answer_from_draws(shards, points, weights, column_map, settings, session)
            return _save(folder, answer, shards, None, problem, session)


def _answer_with_model(
    shards: list[Sampled],
    points: list[Array],
    weights: Array,
    problem: Problem,
    settings: Settings,
    session: _Session,
) -> _Answer:
    merged, solved = _merge(points, weights, problem.labels, settings, session.stages)
    correction = correct_with_model(merged, shards, problem, session.pool, settings, session.stages)
    with session.stages.stage("draw", "Drawing from the result"):
        barycenter = draw_from(
            merged, settings.out_draws, settings.seed, problem, session.pool, derived=False
        )
        posterior = draw_from(
            correction.fit, settings.out_draws, settings.seed, problem, session.pool, derived=True
        )
    findings = correction.findings + judge_shards([shard.health for shard in shards])
    findings += judge_solver(solved.converged, solved.info)
    metrics = record.base_metrics(findings, settings, shards, weights, solved) | correction.metrics
    return _Answer(Fit(correction.fit, problem.column_map), posterior, barycenter, metrics)


def _answer_from_draws(
    shards: list[Sampled],
    points: list[Array],
    weights: Array,
    column_map: Any,
    settings: CombineSettings,
    session: _Session,
) -> _Answer:
    labels = [column_map.layout.labels[column] for column in column_map.free]
    merged, solved = _merge(points, weights, labels, settings, session.stages)
    correction = correct_without_model(merged, points, weights, column_map, settings)
    barycenter, posterior = (
        Draws(
            column_map.layout,
            column_map.draw(fit, settings.out_draws, stream(settings.seed, "result")),
            (settings.out_draws,),
        )
        for fit in (merged, correction.fit)
    )
    # With no density to check against, chains that disagree leave nothing to stand on.
    findings = correction.findings + judge_shards([shard.health for shard in shards], stuck="failed")
    findings += judge_solver(solved.converged, solved.info) + judge_signs(
        [shard.draws for shard in shards], posterior
    )
    metrics = record.base_metrics(findings, settings, shards, weights, solved) | correction.metrics
    return _Answer(Fit(correction.fit, column_map), posterior, barycenter, metrics)


def _merge(
    points: list[Array], weights: Array, labels: list[str], settings: Settings, stages: Stages
) -> tuple[Mixture, Barycenter]:
    with stages.stage("merge", f"Merging by {settings.method}") as update:
        seed = derive_seed(settings.seed, "merge")
        return merge_shards(
            points, weights, settings.method, labels, seed=seed, device=settings.device, progress=update
        )


def _shard_weights(shards: list[Sampled], settings: CombineSettings, from_data: Array | None) -> Array:
    if settings.weights is not None:
        if len(settings.weights) != len(shards):
            raise InputError(
                f"There are {len(shards)} shards and {len(settings.weights)} --weights. Give one for each."
            )
        return np.array(settings.weights) / sum(settings.weights)
    if from_data is not None:
        return from_data
    if settings.tempering == "prior":
        return implied_weights([shard.points for shard in shards])
    return np.full(len(shards), 1 / len(shards))


def _save(
    folder: RunFolder,
    answer: _Answer,
    shards: list[Sampled],
    reference: Sampled | None,
    problem: Problem | None,
    session: _Session,
) -> Result:
    metrics = answer.metrics | {"warnings": list(dict.fromkeys(session.warnings))}
    shard_draws = [shard.draws for shard in shards]
    contents = Contents(
        answer.posterior,
        answer.barycenter,
        reference.draws if reference else None,
        shard_draws,
        metrics,
        folder.record,
    )
    return save_result(
        folder, contents, answer.fit, problem.program.source if problem else None, session.stages
    )


@contextmanager
def _session(settings: Settings, placement: Placement) -> Iterator[_Session]:
    check_method(settings.method)
    stages = Stages(placement.progress)
    # One BLAS thread: the cores belong to the workers, and sums must round the same way on every run.
    with (
        collecting_warnings() as warnings,
        threadpool_limits(1),
        open_pool(placement.workers, placement.scheduler) as pool,
    ):
        yield _Session(pool, stages, warnings)
