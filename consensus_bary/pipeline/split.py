"""Settle what will be sampled and by which engine, and claim a folder under that description."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core import path_of, warn
from consensus_bary.core.hashing import digest
from consensus_bary.core.settings import CombineSettings, RunSettings
from consensus_bary.models.sharded import ShardedModel, StanPrograms, Unsplit
from consensus_bary.models.sharding import choose_shard_count
from consensus_bary.output.folder.record import new_record
from consensus_bary.output.folder.shard_files import file_of, save_file
from consensus_bary.output.session import Session
from consensus_bary.sampling.engines.choice import choose_engine
from consensus_bary.sampling.engines.cmdstan import build_engine
from consensus_bary.sampling.engines.engine import Engine
from consensus_bary.sampling.sampled import Shards

# Draws over all shards. The least puts the barycenter's Monte Carlo error near 0.2%, which refinement
# removes. Small data get more, as far as a few seconds allow: the work is draws times data values.
_POOLED_DRAWS, _WORK = (4_000, 20_000), 3e9
_FEWEST_DRAWS_PER_SHARD = 400  # for R-hat and ESS to mean something
_DRAWS_PER_PARAMETER, _LAPLACE_DRAWS = 10, 4  # for a covariance matrix, and if they are independent
# A regression needs the barycenter only as a start, which a few short shards give.
_STARTING_ROWS, _FEWEST_STARTING_SHARDS = 40_000, 2
_QUADRATURE_COST = 10  # of a row, against a flat model's
_REFERENCE_DRAWS = (10_000, 40_000)


@dataclass(frozen=True)
class Plan:
    model: ShardedModel
    engine: Engine | None  # if None, the shards are sampled by the chains of `finish/mcmc`
    sampled_shards: int  # the first so many
    draws_per_shard: int
    reference_draws: int | None
    is_laplace: bool = False  # whether the shards' draws are from their Laplace approximations


def split(unsplit: Unsplit, settings: RunSettings, session: Session) -> ShardedModel:
    with session.display.stage("prepare", "Splitting the rows"):
        return unsplit.split(choose_shard_count(unsplit.rows, settings.shards, unsplit.source))


def plan_run(
    data: Any,
    typed: RunSettings,
    filled: RunSettings,
    model: ShardedModel,
    session: Session,
    updated: Path | None = None,
) -> Plan:
    """`filled` has a preset's own settings, and `typed` only the user's. `updated` is an earlier run."""
    engine = (
        _engine(model.stan, filled, session)
        if model.stan and (model.why_whole or not model.is_multilevel)
        else None
    )
    if model.grouped and filled.reference:
        warn("This model's result is itself sampled on the full data, so there is no other reference.")
    affordable, dim = _WORK / (model.rows * model.values_per_row), len(model.labels)
    # A multilevel barycenter only starts the exact sampler.
    share = 0 if model.grouped else float(np.clip(affordable, *_POOLED_DRAWS)) / len(model.shards)
    fewest = fewest_draws(dim)
    draws = filled.draws or max(_round_up(share), fewest)
    reference = filled.reference_draws or _round_up(np.clip(2 * affordable, *_REFERENCE_DRAWS))
    has_reference = filled.reference and not model.grouped
    plan = Plan(model, engine, len(model.shards), draws, reference if has_reference else None)
    if (
        (model.properties.has_known_form or (model.library and not model.grouped))
        and filled.refine
        and not filled.shards
    ):
        rows = (
            _STARTING_ROWS // _QUADRATURE_COST
            if model.integrated and model.integrated.limits.terms
            else _STARTING_ROWS // model.properties.row_cost
        )
        few = min(len(model.shards), max(rows // min(model.shard_rows), _FEWEST_STARTING_SHARDS))
        if model.grouped:  # The cost of such a shard lies in its transform, and not in its rows.
            few = min(few, _FEWEST_STARTING_SHARDS)
        plan = replace(plan, sampled_shards=few, draws_per_shard=filled.draws or fewest)
    if model.properties.is_wide and filled.refine:
        plan = replace(plan, is_laplace=True, draws_per_shard=filled.draws or _round_up(_LAPLACE_DRAWS * dim))
    sampling = (
        model.split_digest,
        len(model.shards),
        draws,
        "Laplace" if plan.is_laplace else engine and engine.name,
    )
    sources = {"data": path_of(data)} | ({"run": str(updated)} if updated else {})
    result = plan.reference_draws, plan.sampled_shards, plan.draws_per_shard
    # The new rows may be few enough to guess, so they are hashed with the earlier draws, which stay behind.
    hashes = {"data": digest(model.hashes), "model": model.hashes["model"]} if updated else model.hashes
    record = new_record("update" if updated else "run", sources, typed, hashes, sampling, result)
    session.claim_folder(f"{updated.resolve().name}-update" if updated else _folder_name(data, typed), record)
    return plan


def plan_prior(data: Any, typed: RunSettings, model: ShardedModel, session: Session) -> ShardedModel:
    record = new_record("run", {"data": path_of(data)}, typed, model.hashes, "prior")
    session.claim_folder(f"{_folder_name(data, typed)}-prior", record)
    return model


def _folder_name(data: Any, typed: RunSettings) -> str:
    stem = Path(path_of(data) or getattr(typed.model, "name", None) or str(typed.model or "")).name.split(
        "."
    )[0]
    return re.sub(r"[^\w-]+", "-", stem).strip("-") or "table"


def fewest_draws(dim: int) -> int:
    return _round_up(max(_FEWEST_DRAWS_PER_SHARD, _DRAWS_PER_PARAMETER * dim))


def _engine(stan: StanPrograms, settings: RunSettings, session: Session) -> Engine:
    def compile_program() -> Engine:
        with session.display.stage("prepare", "Compiling with CmdStan"):
            program = (stan.rewritten or stan.whole).without_generated_quantities()
            return session.pool.submit(None, build_engine, program).result()

    return choose_engine(settings.sampler, settings.executable, compile_program)


def plan_combine(
    sources: Sequence[Any], data: Sequence[Any], settings: CombineSettings, shards: Shards, session: Session
) -> None:
    hashes = {"draws": digest(shards.draws[0].layout.labels, [draws.values for draws in shards.draws])}
    hashes |= shards.model.hashes if shards.model else {}
    named = {
        "shards": [path_of(getattr(one, "path", one)) for one in sources],
        "data": list(map(path_of, data)),
    }
    hashes |= {"prior": digest(shards.points)} if settings.prior_draws else {}
    meaning = settings.tempering, settings.weights, settings.positive, settings.bounds
    session.claim_folder("combined", new_record("combine", named, settings, hashes, meaning))
    for shard, sampled in enumerate([] if session.folder.holds_this_result() else shards.sampled):
        save_file(session.folder, shard, file_of(sampled, session.folder.record["inputs_key"]))


def _round_up(draws: float) -> int:
    return 100 * math.ceil(draws / 100)
