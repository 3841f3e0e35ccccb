"""Which kind of input a job was given. Each reader is imported only if it is needed."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from attrs import fields_dict

from consensus_bary.core import InputError, path_of
from consensus_bary.core.model_function import ModelFunction
from consensus_bary.core.settings import (
    CombineSettings,
    FormulaSettings,
    ModelSettings,
    RegressionSettings,
    RunSettings,
    TableSettings,
)
from consensus_bary.execution.pool import Pool
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.sharded import Unsplit
from consensus_bary.models.stan.checks import UnshardableError
from consensus_bary.output.session import Session
from consensus_bary.output.split_folder import Levels
from consensus_bary.pipeline.session import preload_library, preload_workers
from consensus_bary.regression.update.finished import FinishedFit
from consensus_bary.regression.update.run_folders import load_runs
from consensus_bary.sampling.sampled import Shards

_FORMULA_OPTIONS = tuple(fields_dict(RegressionSettings))
_MODEL_OPTIONS = ("split", "size", "group")


def load(data: Any, settings: RunSettings, session: Session) -> tuple[Unsplit, RunSettings]:
    """The model and its rows, and the settings with a preset's own filled in."""
    if isinstance(settings.model, ModelFunction):
        from consensus_bary.programs.libraries.function import load_function

        _refuse(
            settings, (*fields_dict(FormulaSettings), "neighbours"), "a table and a formula, not with --model"
        )
        if path_of(data) is None:
            _refuse(settings, tuple(fields_dict(TableSettings)), "the path of a table")
        _refuse(
            settings, ("size", "executable", *["sampler"] * (settings.sampler != "auto")), "a Stan program"
        )
        preload_library(session.pool, settings.model.library)
        with session.display.stage("prepare", "Building the model"):
            return load_function(settings.model, data, settings, session.pool), settings
    if not settings.prior_only:
        preload_workers(session.pool)
    with session.display.stage("prepare", "Reading the data"):
        if settings.model is not None:
            return load_own_program(data, settings, session.pool, session.display.say), settings
        return load_regression(data, settings, session.pool, session.placement.scheduler is not None)


def load_own_program(data: Any, settings: RunSettings, pool: Pool, say: Callable[[str], None]) -> Unsplit:
    from consensus_bary.programs.stan import whole
    from consensus_bary.programs.stan.grouped_program import load_grouped
    from consensus_bary.programs.stan.program import cut_flat, read_original, rows_of

    _refuse(settings, _FORMULA_OPTIONS, "a table and a formula, not with --model")
    original = read_original(data, settings, pool)
    rows = 1
    is_small = whole.is_small(original, settings)
    try:
        choices = rows_of(original, settings)
        rows = choices[0].count
        if grouped := load_grouped(original, choices[0], settings, pool):
            return whole.whole_groups(grouped) if is_small else grouped
        if is_small and not whole.merges_easily(original, rows, pool):
            return whole.whole_flat(original, choices, settings, pool)
        cut, model = cut_flat(original, choices, settings, pool, as_written=settings.executable is not None)
    except UnshardableError as error:
        if original.has_power or not whole.may_run_whole(settings):
            raise
        return whole.whole_program(original, rows, error.clause, pool)
    say(cut.description)
    return Unsplit(original.source, model.rows, lambda _: model)


def load_regression(
    data: Any, settings: RunSettings, pool: Pool, on_cluster: bool
) -> tuple[Unsplit, RunSettings]:
    from consensus_bary.regression.loading import presets
    from consensus_bary.regression.loading.table import load_dataset, load_table

    source = path_of(data) or "the data"
    _refuse(settings, _MODEL_OPTIONS, "--model")
    if path_of(data) is None or data == "bike" or "://" in source or Path(data).is_dir():
        _refuse(settings, ("sheet",), "the path of a workbook")
        _refuse(settings, ("encoding",), "the path of a text file")
    if isinstance(data, str) and data == "bike":
        table, filled = presets.bike(settings)
        return load_table(table, source, filled, presets.bike_scaling(settings)), filled
    if settings.formula is None:
        raise InputError(
            f'Say what to fit to {source}: --formula "y ~ a + C(b)" with --family for a table, or '
            "--model for Stan data. For an example, run `consensus-bary run bike`."
        )
    if isinstance(data, str | os.PathLike):
        if Path(data).is_dir():
            return load_dataset(str(Path(data).resolve()), settings, pool), settings
        is_remote = on_cluster and not Path(data).exists()
        if "://" in source or (is_remote and settings.sheet is None and settings.encoding is None):
            return load_dataset(source, settings, pool), settings
    return load_table(data, source, settings), settings


def load_finished(
    sources: Sequence[Any],
    runs: Sequence[FinishedFit],
    data: Sequence[Any],
    levels: Levels | None,
    settings: CombineSettings,
    session: Session,
) -> tuple[Shards, Callable[[Posterior], Posterior]]:
    """The shards, and a function that adds to their result what only they can show."""
    from consensus_bary.loading.draws import load_without_model, shard_labels
    from consensus_bary.loading.tempering import shard_weights, temper

    labels = shard_labels(sources)
    with session.display.stage("prepare", f"Reading {len(labels)} shards"):
        if runs:
            combined = load_runs(runs, settings)
            return combined.shards, combined.completed
        model = None
        columns = None
        if isinstance(function := settings.model, ModelFunction):
            from consensus_bary.programs.libraries.function import load_with_function

            _refuse(settings, ("size", "group"), "a Stan program")
            preload_library(session.pool, function.library)
            model, sampled, doubts = load_with_function(
                function, sources, labels, data, settings, session.pool
            )
        elif settings.model:
            from consensus_bary.programs.stan.finished import load_with_program

            model, sampled, doubts = load_with_program(sources, labels, data, levels, settings, session.pool)
        else:
            sampled, columns = load_without_model(sources, labels, settings)
            doubts = _no_doubts
        points = [shard.points for shard in sampled]
        weights = shard_weights(sampled, settings, model.weights if model and len(data) > 1 else None)
        shards = temper(Shards(sampled, points, weights, model, columns), settings, session.pool)
    return shards, lambda found: replace(found, findings=[*doubts(found.draws, shards), *found.findings])


def _no_doubts(*_: Any) -> list[Any]:
    return []


def _refuse(settings: ModelSettings, options: tuple[str, ...], belongs_with: str) -> None:
    for option in options:
        if getattr(settings, option) is not None:
            raise InputError(f"--{option.replace('_', '-')} goes with {belongs_with}. Leave it out.")
