"""Variational Wasserstein barycenters with c-cyclical monotonicity regularisation (Chi et al., 2023)."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.barycenters.closed_form import POINT_MASS
from consensus_bary.barycenters.devices import choose_device, reproducible
from consensus_bary.barycenters.geometry.frame import SolverFrame
from consensus_bary.barycenters.geometry.subspace import Subspace, find_subspace, full_rank_draws
from consensus_bary.barycenters.geometry.transport import InputSketches
from consensus_bary.barycenters.options import SolverOptions, read_options
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.barycenters.training.build import build_trainer
from consensus_bary.barycenters.training.trainer import Checkpoint, Trainer
from consensus_bary.barycenters.variational.laws import Law, describe
from consensus_bary.barycenters.weighted_inputs import WeightedInputs, read_inputs
from consensus_bary.core import InputError, RunError, warn
from consensus_bary.core.numerics import Mixture


def fit_vwb_cmr(
    inputs: Iterable[Any], weights: Any = None, *, seed: int = 0, device: str = "auto", **given: Any
) -> Barycenter:
    """The barycenter of arrays of draws or of samplers. `given` are the other `SolverOptions`."""
    chosen = choose_device(device)
    checked = read_inputs(inputs, weights, seed)
    with reproducible(seed, chosen):
        options = read_options(given, checked.draws[0], seed, chosen)
        try:
            result = _solve(options, checked)
        except np.linalg.LinAlgError as error:
            raise RunError(f"The barycenter fit broke down: {error}. Try the method 'gaussian'.") from error
    if not result.converged:
        warn(f"The barycenter did not converge: {result.info['reason']}")
    return result


def _solve(options: SolverOptions, inputs: WeightedInputs) -> Barycenter:
    subspace = find_subspace(inputs, options.cost.metric_root)
    if options.has_own_family and subspace.rank < len(subspace.origin):
        raise InputError("A torch distribution cannot fit constant or dependent coordinates. Drop them.")
    reduced = full_rank_draws(inputs, subspace)
    sketches = InputSketches.of(reduced) if options.is_quadratic else None
    if subspace.rank == 0:
        points = np.array([draws[0] for draws in inputs.draws])
        subspace = replace(subspace, origin=options.cost.centre(points, inputs.weights, 0.0, options.device))
        info = _describe(options, POINT_MASS) | {"epsilon": None, "steps": 0}
        return Barycenter(POINT_MASS, subspace, sketches, info)
    frame, trainer = build_trainer(options, inputs, subspace, reduced)

    def result(check: Checkpoint, history: dict[str, np.ndarray]) -> Barycenter:
        info = _describe(options, check.law) | _describe_training(options, trainer, check)
        if reason := _fault(options, frame, trainer, check):
            info["reason"] = reason
        return Barycenter(*_in_subspace(check.law, frame), sketches, info, history)

    return _train(trainer, options, result)


def _train(
    trainer: Trainer, options: SolverOptions, result: Callable[[Checkpoint, dict], Barycenter]
) -> Barycenter:
    tuning = trainer.tuning
    progress = options.progress or (lambda done, expected: None)

    def report(done: int, next_check: int) -> None:
        progress(done, max(done + 1, options.steps or max(next_check, tuning.patience)))

    rows = []
    for check in trainer.checks(options.steps or options.max_steps, report):
        rows.append({"step": check.step, "objective": check.objective, "change": check.change})
        if options.monitor:
            rows[-1]["monitor"] = float(options.monitor(result(check, {})))
        if options.steps is None and check.step >= tuning.patience and check.change <= tuning.tolerance:
            break
    progress(check.step, check.step)
    return result(check, {name: np.array([row[name] for row in rows]) for name in rows[0]})


def _fault(options: SolverOptions, frame: SolverFrame, trainer: Trainer, check: Checkpoint) -> str | None:
    tuning = trainer.tuning
    limit = "steps" if options.steps else "max_steps"
    if not check.change <= tuning.tolerance:  # A NaN must fail too.
        return (
            f"after {check.step:,} steps it still moved by {check.change:.3g}% of its variance, against a "
            f"tolerance of {tuning.tolerance:.3g}%. Raise {limit}."
        )
    if check.step < tuning.patience:
        return f"{check.step} steps are too few to tell. Raise {limit} to {tuning.patience} or more."
    if options.is_quadratic:
        # The true variance lies between those of an independent and of a perfectly dependent average.
        deviations = frame.weights * [np.sqrt(np.mean(points**2)) for points in frame.draws]
        variance = np.trace(check.law.cov) / frame.dim
        if not np.sum(deviations**2) / 4 < variance < 2 * np.sum(deviations) ** 2:
            return (
                "it settled at a variance that no barycenter of these inputs can have. Try another epsilon."
            )
    return None


def _in_subspace(law: Law, frame: SolverFrame) -> tuple[Law, Subspace]:
    if isinstance(law, Mixture):
        return law.affine(frame.root, np.zeros(frame.dim)), frame.subspace
    return law, Subspace(np.zeros(frame.dim), np.eye(frame.dim), np.eye(frame.dim))


def _describe(options: SolverOptions, law: Law) -> dict[str, Any]:
    settings = {"cost": options.cost.name, "align": options.is_aligned, "device": str(options.device)}
    return {"method": "vwb-cmr"} | describe(law) | settings


def _describe_training(options: SolverOptions, trainer: Trainer, check: Checkpoint) -> dict[str, Any]:
    named = {name: getattr(options, name) for name in ("preset", "regularizer", "cyclical", "gradient")}
    return named | {
        "epsilon": float(trainer.dual.epsilon),
        "batch_size": int(trainer.tuning.batch_size),
        "tolerance": float(trainer.tuning.tolerance),
        "steps": int(check.step),
    }
