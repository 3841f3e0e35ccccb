"""What a run folder says about itself: how to repeat the run, and what came of it."""

import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import orjson

from consensus_bary.barycenters.result import Barycenter
from consensus_bary.core.draws import Draws
from consensus_bary.core.evidence import Finding, Verdict
from consensus_bary.core.hashing import digest
from consensus_bary.core.settings import Settings
from consensus_bary.core.version import VERSION
from consensus_bary.diagnostics.distances import noise_floors, uvp_scores
from consensus_bary.diagnostics.health import symptoms
from consensus_bary.output.files import json_bytes
from consensus_bary.output.folder import FORMAT_VERSION
from consensus_bary.stages.posteriors import Sampled

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "arviz", "stanli", "cmdstanpy", "torch")


def run_record(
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
        "versions": {"consensus-bary": VERSION, "python": platform.python_version()}
        | {n: version(n) for n in _LIBRARIES},
        "inputs_key": inputs_key,
        "result_key": digest(inputs_key, merging, fixes_result, VERSION),
    }
    return as_saved(record)


def as_saved(content: dict[str, Any]) -> dict[str, Any]:
    """As it will read back from JSON, so that a fresh result and a loaded one are the same."""
    return orjson.loads(json_bytes(content))


def base_metrics(
    findings: list[Finding], settings: Settings, shards: list[Sampled], weights: Any, solved: Barycenter
) -> dict[str, Any]:
    verdict = Verdict(tuple(findings))
    return {
        "format_version": FORMAT_VERSION,
        "verdict": verdict.status,
        "reasons": verdict.reasons,
        "method": settings.method,
        "engine": None,
        "shards": [
            {"number": number, "weight": float(weight), **health_metrics(shard)}
            for number, (shard, weight) in enumerate(zip(shards, weights, strict=True), start=1)
        ],
        "solver": {**solved.info, "converged": bool(solved.converged), "history": solved.history},
    }


def health_metrics(sampled: Sampled) -> dict[str, Any]:
    problems = [symptom.text for symptom in symptoms(sampled.health)]
    return {**asdict(sampled.health), "problems": problems, "seconds": sampled.seconds}


def reference_metrics(posterior: Draws, barycenter: Draws, reference: Sampled) -> dict[str, Any]:
    truth = reference.draws
    floors = noise_floors(truth.values)
    scores = {
        "barycenter": uvp_scores(barycenter.values, truth.values),
        "posterior": uvp_scores(posterior.select(truth.layout.names).values, truth.values),
        "noise_floor": floors["whitened"],
        "noise_floors": floors,
    }
    return {"bw_uvp": scores, "reference": health_metrics(reference)}
