"""More draws from a finished run."""

from pathlib import Path
from typing import Any

from attrs import evolve, fields_dict

from consensus_bary.core import InputError, warn
from consensus_bary.core.draws import Draws, Effects
from consensus_bary.core.numerics import stream
from consensus_bary.core.settings import ModelSettings, RunSettings
from consensus_bary.execution.pool import Pool, open_pool
from consensus_bary.finish.draw import draw_from
from consensus_bary.finish.exact import sample_exactly
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.mcmc.runner import Runner
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.folder.fit_file import read_fit
from consensus_bary.output.folder.run_folder import FIT, MODEL
from consensus_bary.pipeline.load import load_own_program, load_regression


def redraw(
    folder: Path, contents: Contents, count: int, seed: int, data: Any
) -> tuple[Draws, Effects | None]:
    fit, is_exact = read_fit(folder / FIT), contents.metrics.get("finish") == "exact"
    if is_exact and data is None:
        return _resampled(contents.posterior, count, seed), None
    if fit.columns and not is_exact:
        return fit.columns.draw(fit.mixture, count, stream(seed, "result")), None
    with open_pool(None if is_exact else 1) as pool:
        model = reload_model(folder, contents, data, pool)
        if not is_exact:
            return draw_from(fit.mixture, count, seed, model, pool, derived=True), None
        runner = Runner(FullDensity(model, pool), None, lambda *_: None, count)
        posterior = sample_exactly(CheckedFit.unchecked(fit.mixture), runner, count, seed)
    for finding in posterior.findings:
        warn(finding.reason)
    return posterior.draws, posterior.effects


def _resampled(saved: Draws, count: int, seed: int) -> Draws:
    warn(
        f"This run was finished by the exact sampler, so these draws are picked from its {len(saved):,} "
        "saved ones, and add no information. Pass `data` to sample new ones."
    )
    rows = stream(seed, "result").choice(len(saved), count, replace=count > len(saved))
    return Draws(saved.layout, saved.values[rows], (count,))


def reload_model(folder: Path, contents: Contents, data: Any, pool: Pool) -> ShardedModel:
    saved, data = contents.record["settings"], contents.record["sources"]["data"] if data is None else data
    parts = list(data) if isinstance(data, list | tuple) else [data]
    if any(part is None for part in parts):
        raise InputError(f"The run in {folder} was given its data in Python. Pass them again, as `data`.")
    if saved["model"] and "groups" not in contents.metrics:
        from consensus_bary.loading.stan.program import load_shard_data

        settings = ModelSettings(model=str(folder / MODEL), split=saved["split"], size=saved["size"])
        model = load_shard_data(parts, len(contents.shards), settings, pool)
    else:
        # Those of `combine` are not a run's, but for the program's own.
        kind = ModelSettings if contents.record["command"] == "combine" else RunSettings
        typed = RunSettings(**{name: saved[name] for name in fields_dict(kind) if name in saved})
        if saved["model"]:
            typed = evolve(typed, model=str(folder / MODEL))
            unsplit = load_own_program(parts[0], typed, pool, lambda _: None)
        else:
            unsplit = load_regression(data, typed, pool, on_cluster=False)[0]
        model = unsplit.split(len(contents.shards))
    if model.hashes["data"] != contents.record["hashes"]["data"]:
        raise InputError(f"These are not the data of the run in {folder}. Pass those as `data`.")
    return model
