"""A user's Stan program and data, as a model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core import InputError, listing, path_of
from consensus_bary.core.numerics import Indices, stream
from consensus_bary.core.settings import ModelSettings, SplitSettings
from consensus_bary.execution.pool import Pool
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.models.sharding import assign_rows, choose_shard_count
from consensus_bary.models.stan import checks
from consensus_bary.models.stan.cut import Original
from consensus_bary.models.stan.model import POWER, StanData, compile_program
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.hoist import Shardable, draws_random_data, hoist
from consensus_bary.models.stan.rewrite.rows import Rows
from consensus_bary.models.stan.shapes import check_declared_sizes, fit_to_declarations
from consensus_bary.models.stan.split_data import (
    as_integers,
    find_rows,
    join_shard_data,
    levels_to_spread,
    strata,
)
from consensus_bary.programs.stan.proof import Proven, choose_cut, probe_runner
from consensus_bary.readers.stan_json import read_stan_data


def read_program(data: Any, settings: ModelSettings, pool: Pool) -> tuple[Original, list[Rows]]:
    """The program with its data, and the ways in which those may be rows."""
    original = read_original(data, settings, pool)
    return original, rows_of(original, settings)


def read_original(data: Any, settings: ModelSettings, pool: Pool) -> Original:
    program = _read_program(settings, pool)
    source = path_of(data) or "the data"
    return _original(program, _read_data(data, source, program, pool), source, pool)


def rows_of(original: Original, settings: ModelSettings) -> list[Rows]:
    return find_rows(original.program.tree, original.data, settings, original.source)


def cut_flat(
    original: Original, choices: list[Rows], settings: SplitSettings, pool: Pool, as_written: bool = False
) -> Proven:
    variables = original.data
    source = original.source

    def assign(rows: Rows) -> Indices:
        count = choose_shard_count(rows.count, settings.shards, source)
        levels = strata(variables, rows, settings.stratify) if settings.stratify else None
        spread = levels_to_spread(variables, rows)
        return assign_rows(rows.count, count, stream(settings.seed, "split"), spread, levels)

    return choose_cut(original, choices, assign, as_written, pool)


def load_shard_data(data: Sequence[Any], shards: int, settings: ModelSettings, pool: Pool) -> ShardedModel:
    return cut_shard_data(data, shards, settings, pool)[1]


def cut_shard_data(data: Sequence[Any], shards: int, settings: ModelSettings, pool: Pool) -> Proven:
    """The model behind finished shards, from each shard's data or from all the rows at once."""
    if len(data) == 1:
        # Any split of the rows adds up to the same density.
        anyhow = SplitSettings(
            model=settings.model,
            split=settings.split,
            size=settings.size,
            shards=shards,
            stratify=None,
            seed=0,
        )
        return cut_flat(*read_program(data[0], anyhow, pool), anyhow, pool)
    if len(data) != shards:
        raise InputError(
            f"There are {shards} shards and {len(data)} --data files. Give one for each, or one in all."
        )
    program = _read_program(settings, pool)
    labels = [path_of(part) or f"data {i}" for i, part in enumerate(data, 1)]
    parts = [_read_data(part, label, program, pool) for part, label in zip(data, labels, strict=True)]
    whole, rows, sizes = join_shard_data(
        parts, labels, find_rows(program.tree, parts[0], settings, labels[0])
    )
    original = _original(program, whole, listing(labels, 3), pool)
    return choose_cut(original, [rows], lambda _: np.repeat(np.arange(shards), sizes), False, pool)


def _read_program(settings: ModelSettings, pool: Pool) -> Program:
    program = Program.read(Path(str(settings.model)))
    pool.submit(None, compile_program, program).result()
    checks.check_program(program)
    return program


def _read_data(data: Any, source: str, program: Program, pool: Pool) -> dict[str, Any]:
    """The variables that the program declares. Stan ignores the others, and so does sharding."""
    if not isinstance(data, str | os.PathLike | Mapping):
        raise InputError(
            f"With a model, the data must be a JSON file or a dict, not a {type(data).__name__}."
        )
    types = {name: kind for name, kind in program.declared("data").items() if name != POWER}
    given = {name: data[name] for name in data if name in types} if isinstance(data, Mapping) else Path(data)
    variables = {
        name: as_integers(value) if types[name] == "int" else value
        for name, value in read_stan_data(given).items()
        if name in types
    }
    return fit_to_declarations(program, variables, source, probe_runner(program, pool))


def _original(program: Program, data: StanData, source: str, pool: Pool) -> Original:
    fixed = program, {**data, POWER: 1.0} if POWER in program.declared("data") else data
    if draws_random_data(program.tree):
        # Stan would draw them afresh for every chain.
        drawn = hoist(Shardable(program.tree, data, Rows(-1, (), {})), probe_runner(program, pool))
        fixed = replace(program, source=drawn.tree.source), drawn.data
    check_declared_sizes(*fixed, probe_runner(program, pool))
    return Original(program, data, source, fixed)
