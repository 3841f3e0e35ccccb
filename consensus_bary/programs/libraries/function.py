"""A model function and its data, for `run`; and with finished shards, for `combine`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from consensus_bary.core import InputError, path_of
from consensus_bary.core.model_function import ModelFunction
from consensus_bary.core.numerics import stream
from consensus_bary.core.settings import CombineSettings, RunSettings
from consensus_bary.execution.pool import Pool
from consensus_bary.finish.agreement import Doubts, Rows, judge_agreement
from consensus_bary.loading.draws import load_for_model
from consensus_bary.models.group_search.search import is_index, needs_groups
from consensus_bary.models.sharded import ShardedModel, Unsplit
from consensus_bary.models.sharding import assign_rows
from consensus_bary.programs.libraries.flat import UnsharedParameterError, Whole
from consensus_bary.programs.libraries.grouped import PER_ROW, find_groups, shard_groups
from consensus_bary.programs.libraries.rows import FunctionData
from consensus_bary.sampling.sampled import Sampled


def load_function(function: ModelFunction, data: Any, settings: RunSettings, pool: Pool) -> Unsplit:
    packed = function.packed()
    rows = FunctionData.read(data, settings.split, reading=settings)
    whole = Whole.read(packed, rows, pool)
    found = None if settings.flat_only and not settings.group else find_groups(whole, settings.group, pool)

    def split(shards: int) -> ShardedModel:
        if found and (settings.group or found[0][-1].name == PER_ROW or needs_groups(*found[1:])):
            return shard_groups(whole, *found[:2], shards, settings, pool)
        strata = rows.codes(settings.stratify) if settings.stratify else None
        assignment = assign_rows(
            rows.count, shards, stream(settings.seed, "split"), rows.levels_to_spread, strata
        )
        try:
            return whole.proven(assignment, pool)
        except UnsharedParameterError:
            if not found:
                raise
            return shard_groups(whole, *found[:2], shards, settings, pool)

    return Unsplit(rows.source, rows.count, split)


def load_with_function(
    function: ModelFunction,
    sources: Sequence[Any],
    labels: list[str],
    data: Sequence[Any],
    settings: CombineSettings,
    pool: Pool,
) -> tuple[ShardedModel, list[Sampled], Doubts]:
    """From each shard's data, or from all the rows at once. Every shard must have every parameter."""
    if len(data) not in (1, len(labels)):
        raise InputError(
            f"There are {len(labels)} shards and {len(data)} sets of --data. Give one for each, or one in "
            "all."
        )
    parts = [
        FunctionData.read(part, settings.split, path_of(part) or f"data {k}")
        for k, part in enumerate(data, 1)
    ]
    whole = Whole.read(function.packed(), rows := FunctionData.joined(parts), pool)
    if len(parts) > 1:
        assignment = np.repeat(np.arange(len(parts)), [part.count for part in parts])
    else:  # any split of the rows adds up to the same density
        assignment = assign_rows(
            rows.count, min(len(labels), rows.count), stream(0, "split"), rows.levels_to_spread
        )
    model = whole.proven(assignment, pool)
    if len(parts) > 1:  # the user's first shard is no random sample of the rows
        model = replace(model, subsample=None)

    def indices_of(parameter: str) -> set[str]:
        shape = model.layout[parameter].shape
        return {
            name
            for name, v in rows.entries.items()
            if is_index(v) and any(0 < size - v.max() + 1 <= 2 for size in shape)
        }

    judged = Rows(lambda parts: whole.sharded(parts).builder, indices_of)
    return (
        model,
        load_for_model(sources, labels, model, pool),
        partial(judge_agreement, rows=judged, settings=settings, pool=pool),
    )
