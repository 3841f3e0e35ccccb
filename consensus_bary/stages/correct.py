"""Refine a merged fit against the full density, which the shards evaluate together, and judge the outcome."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from consensus_bary.aggregate.far_tails import heaviest_far_tail
from consensus_bary.aggregate.importance import check_weights, weigh
from consensus_bary.aggregate.other_modes import Lead, find_other_mode
from consensus_bary.aggregate.refine import refine
from consensus_bary.aggregate.reshape import reshape
from consensus_bary.core.arrays import Array
from consensus_bary.core.errors import RunError, warn
from consensus_bary.core.evidence import Finding
from consensus_bary.core.mixture import Mixture
from consensus_bary.core.seeds import stream
from consensus_bary.core.settings import Settings
from consensus_bary.core.wording import listing
from consensus_bary.diagnostics.verdict import judge_far_tail, judge_modes, judge_refinement, judge_weights
from consensus_bary.execution.pool import Pool
from consensus_bary.stages.posteriors import Sampled
from consensus_bary.stages.problem import Problem
from consensus_bary.stages.session import Session
from consensus_bary.stan import tasks

_VALUES_PER_REQUEST = 20_000_000  # gradients from all shards that are in flight at once


@dataclass(frozen=True)
class Correction:
    fit: Mixture
    findings: list[Finding]
    metrics: dict[str, Any]


class FullDensity:
    """Σ αₖ log pₖ, which is the full log posterior. Only points and gradients travel."""

    def __init__(self, problem: Problem, pool: Pool) -> None:
        self._problem, self._pool = problem, pool
        self.evaluations = 0
        self.shard_seconds = np.zeros(len(problem.shard_rows))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        blocks = np.array_split(points, 1 + points.size * len(self.shard_seconds) // _VALUES_PER_REQUEST)
        values, gradients = zip(*map(self._evaluate, blocks), strict=True)
        return np.concatenate(values), np.vstack(gradients)

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        weights = self._problem.weights
        futures = [
            self._pool.submit(self._problem.subject(k), tasks.density, points) for k in range(len(weights))
        ]
        values, gradients = np.zeros(len(points)), np.zeros(points.shape)
        # Summed in shard order, so that rounding does not depend on which worker finishes first.
        for shard, future in enumerate(futures):
            try:
                (shard_values, shard_gradients), seconds = future.result()
            except RunError as error:
                raise RunError(f"Shard {shard + 1} could not evaluate its log density. {error}") from None
            values += weights[shard] * shard_values
            gradients += weights[shard] * shard_gradients
            self.shard_seconds[shard] += seconds
        return values, np.where(np.isfinite(values)[:, None], gradients, 0.0)


def correct_with_model(
    fit: Mixture, shards: list[Sampled], problem: Problem, settings: Settings, session: Session
) -> Correction:
    density, stages = FullDensity(problem, session.pool), session.stages
    labels, rng = problem.labels, stream(settings.seed, "refine")
    findings: list[Finding] = []
    refinement = None
    if settings.refine:
        with stages.stage("refine", "Refining against the full density"):
            fit, refinement = refine(fit, density, labels, rng)
            batch, reshapes = reshape(weigh(fit, density, rng), density, rng)
            fit, refinement = batch.fit, replace(refinement, rounds=refinement.rounds + reshapes)
            findings += judge_refinement(refinement)
    with stages.stage("check", "Checking the result"):
        weights = check_weights(batch if settings.refine else weigh(fit, density, rng), labels)
        other_mode = find_other_mode(fit, _leads(shards), density, labels)
        findings = (
            judge_modes(other_mode, fit.dim) + judge_weights(weights, fit.dim, settings.refine) + findings
        )
        far_tail = heaviest_far_tail(fit, density, labels)
        if not any(finding.status == "failed" for finding in findings):
            findings += judge_far_tail(far_tail)
    if not findings:
        _warn_of_strong_priors(fit, problem)
    metrics = {
        "refinement": refinement and asdict(refinement),
        "importance": asdict(weights),
        "other_mode": other_mode and asdict(other_mode),
        "far_tail": asdict(far_tail),
        "density": {"evaluations": density.evaluations, "shard_seconds": density.shard_seconds},
    }
    return Correction(fit, findings, metrics)


def _leads(shards: list[Sampled]) -> list[Lead]:
    leads = []
    for number, shard in enumerate(shards, start=1):
        leads += [Lead(number, point, True) for point in shard.chain_means]
        leads += [Lead(number, point, False) for point in shard.modes[1:]]
    return leads


def _warn_of_strong_priors(fit: Mixture, problem: Problem) -> None:
    """The built-in priors are meant to be weak. Say so where they are not."""
    if (scaling := problem.scaling) is None:
        return
    width = len(scaling.prior_scale)
    cov = fit.cov[:width, :width]
    pull = (
        cov @ ((fit.mean[:width] - scaling.prior_location) / scaling.prior_scale**2) / np.sqrt(np.diag(cov))
    )
    if pulled := [label for label, size in zip(problem.labels, pull, strict=False) if abs(size) > 1]:
        warn(
            f"The prior moves {listing(pulled)} by more than a posterior standard deviation, as it does when "
            "predictors are nearly collinear or a level separates the outcome. --prior-scale widens it."
        )
