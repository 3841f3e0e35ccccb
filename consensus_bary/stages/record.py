"""What a run folder says about itself: how to repeat the run, and what came of it."""

import contextlib
import platform
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import orjson

from consensus_bary.barycenters.result import Barycenter
from consensus_bary.core.draws import Draws
from consensus_bary.core.errors import warn
from consensus_bary.core.evidence import Finding, Verdict
from consensus_bary.core.hashing import digest
from consensus_bary.core.settings import CombineSettings, RunSettings, Settings
from consensus_bary.core.version import VERSION
from consensus_bary.core.wording import listing
from consensus_bary.diagnostics.distances import noise_floors, uvp_scores
from consensus_bary.diagnostics.health import symptoms
from consensus_bary.output.files import json_bytes
from consensus_bary.output.folder import FORMAT_VERSION
from consensus_bary.stages.budget import Budget
from consensus_bary.stages.load import path_of
from consensus_bary.stages.posteriors import Sampled, Shards
from consensus_bary.stages.problem import Problem

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "arviz", "stanli", "cmdstanpy", "torch")


def describe_run(
    data: Any, settings: RunSettings, problem: Problem, budget: Budget, engine: str
) -> dict[str, Any]:
    sampling = problem.split_digest, len(problem.shard_rows), budget.per_shard, engine
    return _record("run", {"data": path_of(data)}, settings, problem.hashes, sampling, budget.reference)


def describe_combine(
    sources: Sequence[Any],
    data: Sequence[Any],
    settings: CombineSettings,
    shards: Shards,
    problem: Problem | None,
) -> dict[str, Any]:
    hashes = {"draws": digest(shards.draws[0].layout.labels, [draws.values for draws in shards.draws])}
    named = {"shards": list(map(path_of, sources)), "data": list(map(path_of, data))}
    meaning = settings.tempering, settings.weights, settings.positive, settings.bounds
    return _record("combine", named, settings, hashes | (problem.hashes if problem else {}), meaning)


def _record(
    command: str,
    sources: dict[str, Any],
    settings: Settings,
    hashes: dict[str, str],
    fixes_draws: Any,
    fixes_result: Any = None,
) -> dict[str, Any]:
    """`run.json`. Runs with one `inputs_key` share their shards; with one `result_key`, their answer too."""
    inputs_key = digest(command, hashes, settings.seed, fixes_draws)
    merging = settings.method, settings.refine, settings.out_draws, settings.device
    record = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "sources": sources,
        "settings": asdict(settings),
        "hashes": hashes,
        "versions": _versions(),
        "inputs_key": inputs_key,
        "result_key": digest(inputs_key, merging, fixes_result, VERSION),
    }
    return as_saved(record)


def _versions() -> dict[str, str]:
    versions = {"consensus-bary": VERSION, "python": platform.python_version()}
    for library in _LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):  # closed forms run without torch
            versions[library] = version(library)
    return versions


def as_saved(content: dict[str, Any]) -> dict[str, Any]:
    """As it will read back from JSON, so that a fresh result and a loaded one are the same."""
    return orjson.loads(json_bytes(content))


def base_metrics(
    findings: list[Finding], settings: Settings, shards: Shards, solved: Barycenter
) -> dict[str, Any]:
    verdict = Verdict(tuple(findings))
    return {
        "format_version": FORMAT_VERSION,
        "verdict": verdict.status,
        "reasons": verdict.reasons,
        "method": settings.method,
        "engine": None,
        "shards": [
            {"number": number, "weight": float(weight), **_health_metrics(shard)}
            for number, (shard, weight) in enumerate(
                zip(shards.sampled, shards.weights, strict=True), start=1
            )
        ],
        "solver": {**solved.info, "converged": bool(solved.converged), "history": solved.history},
    }


def _health_metrics(sampled: Sampled) -> dict[str, Any]:
    problems = [symptom.text for symptom in symptoms(sampled.health)]
    return {**asdict(sampled.health), "problems": problems, "seconds": sampled.seconds}


def score_against(reference: Sampled, posterior: Draws, barycenter: Draws) -> dict[str, Any]:
    if found := symptoms(reference.health):
        warn(f"The full-data fit is unhealthy, so BW-UVP may mislead: {listing(s.text for s in found)}.")
    truth = reference.draws
    floors = noise_floors(truth.values)
    scores = {
        "barycenter": uvp_scores(barycenter.values, truth.values),
        "posterior": uvp_scores(posterior.select(truth.layout.names).values, truth.values),
        "noise_floor": floors["whitened"],
        "noise_floors": floors,
    }
    return {"bw_uvp": scores, "reference": _health_metrics(reference)}
