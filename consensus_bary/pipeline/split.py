"""Settle what will be sampled and by which engine, and claim a folder under that description."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from consensus_bary.core import path_of
from consensus_bary.core.hashing import digest
from consensus_bary.core.settings import CombineSettings, RunSettings
from consensus_bary.models.sharded import ShardedModel, StanPrograms, Unsplit
from consensus_bary.models.sharding import choose_shard_count
from consensus_bary.output.folder.record import new_record
from consensus_bary.output.folder.shard_files import file_of, save_file
from consensus_bary.output.session import Session
from consensus_bary.routes.plan import Plan, plan_for, usual_draws
from consensus_bary.sampling.engines.choice import choose_engine
from consensus_bary.sampling.engines.cmdstan import build_engine
from consensus_bary.sampling.engines.engine import Engine
from consensus_bary.sampling.sampled import Shards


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
    plan = plan_for(model, filled, partial(_engine, settings=filled, session=session))
    sampling = model.split_digest, len(model.shards), usual_draws(model, filled), plan.name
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
