"""Variational Wasserstein barycenters with c-cyclical monotonicity regularisation (Chi et al., 2023)."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from consensus_bary.barycenters.assembly import Request, assemble
from consensus_bary.barycenters.closed_form import POINT_MASS
from consensus_bary.barycenters.costs import read_cost
from consensus_bary.barycenters.frame import Frame
from consensus_bary.barycenters.options import Options, read_options
from consensus_bary.barycenters.problem import Problem, read_problem
from consensus_bary.barycenters.result import Barycenter, Law
from consensus_bary.barycenters.runtime import choose_device, reproducible
from consensus_bary.barycenters.subspace import Subspace, find_subspace, full_rank_draws
from consensus_bary.barycenters.training import Check, Trainer
from consensus_bary.barycenters.transport import InputSketches
from consensus_bary.core.errors import InputError, RunError, warn
from consensus_bary.core.mixture import Mixture

Progress = Callable[[int, int], None]


def fit_vwb_cmr(
    inputs: Iterable[Any],
    weights: Any = None,
    *,
    family: Any = "gaussian",
    components: int | None = None,
    seed: int = 0,
    device: str = "auto",
    progress: Progress | None = None,
    **options: Any,
) -> Barycenter:
    """The barycenter of arrays of draws or of samplers. docs/method.md lists the options.

    `progress` is called with the steps done and the steps now expected, which are equal only at the end.
    """
    settings, chosen = read_options(options), choose_device(device)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of the steps done and the steps expected.")
    problem = read_problem(inputs, weights, seed)
    with reproducible(seed, chosen):
        cost = read_cost(settings.cost, settings.norm, problem.draws[0], chosen)
        try:
            result = _solve(Request(family, components, cost, settings, seed, chosen), problem, progress)
        except np.linalg.LinAlgError as error:
            raise RunError(f"The barycenter fit broke down: {error}. Try the method 'gaussian'.") from error
    if not result.converged:
        warn(f"The barycenter did not converge: {result.info['reason']}")
    return result


def _solve(request: Request, problem: Problem, progress: Progress | None) -> Barycenter:
    subspace = find_subspace(problem, request.cost.metric_root)
    if request.has_own_family and subspace.rank < problem.dim:
        raise InputError("A torch distribution cannot fit constant or dependent coordinates. Drop them.")
    reduced = full_rank_draws(problem, subspace)
    sketches = InputSketches.of(reduced) if request.is_quadratic else None
    if subspace.rank == 0:
        return _point_mass(request, problem, subspace, sketches)
    weighted = [reduced[index] for index in np.flatnonzero(problem.weights)]
    frame, trainer = assemble(request, problem.without_unweighted(), subspace, weighted)

    def result(check: Check, history: dict[str, np.ndarray]) -> Barycenter:
        info = _describe(request, check.law) | _describe_training(request.options, trainer, check)
        if reason := _fault(request, frame, trainer, check):
            info["reason"] = reason
        return Barycenter(*_in_subspace(check.law, frame), sketches, info, history)

    return _train(trainer, request.options, progress or (lambda done, expected: None), result)


def _train(
    trainer: Trainer, options: Options, progress: Progress, result: Callable[[Check, dict], Barycenter]
) -> Barycenter:
    def report(done: int, next_check: int) -> None:
        progress(done, max(done + 1, options.steps or max(next_check, trainer.tuning.patience)))

    rows = []
    for check in trainer.checks(options.steps or options.max_steps, report):
        rows.append({"step": check.step, "objective": check.objective, "change": check.change})
        if options.monitor:
            rows[-1]["monitor"] = float(options.monitor(result(check, {})))
        if options.steps is None and _has_settled(trainer, check):
            break
    progress(check.step, check.step)
    return result(check, {name: np.array([row[name] for row in rows]) for name in rows[0]})


def _has_settled(trainer: Trainer, check: Check) -> bool:
    return check.step >= trainer.tuning.patience and check.change <= trainer.tuning.tolerance


def _fault(request: Request, frame: Frame, trainer: Trainer, check: Check) -> str | None:
    tuning, limit = trainer.tuning, "steps" if request.options.steps else "max_steps"
    if not check.change <= tuning.tolerance:  # A NaN must fail too.
        return (
            f"after {check.step:,} steps it still moved by {check.change:.3g}% of its variance, against a "
            f"tolerance of {tuning.tolerance:.3g}%. Raise {limit}."
        )
    if check.step < tuning.patience:
        return f"{check.step} steps are too few to tell. Raise {limit} to {tuning.patience} or more."
    if request.is_quadratic:
        # The true variance lies between those of an independent and of a perfectly dependent average.
        deviations = frame.weights * [np.sqrt(np.mean(points**2)) for points in frame.draws]
        variance = np.trace(check.law.cov) / frame.dim
        if not np.sum(deviations**2) / 4 < variance < 2 * np.sum(deviations) ** 2:
            return (
                "it settled at a variance that no barycenter of these inputs can have. Try another epsilon."
            )
    return None


def _in_subspace(law: Law, frame: Frame) -> tuple[Law, Subspace]:
    if isinstance(law, Mixture):
        return law.affine(frame.root, np.zeros(frame.dim)), frame.subspace
    return law, Subspace(np.zeros(frame.dim), np.eye(frame.dim), np.eye(frame.dim))


def _point_mass(
    request: Request, problem: Problem, subspace: Subspace, sketches: InputSketches | None
) -> Barycenter:
    points = np.array([draws[0] for draws in problem.draws])
    origin = request.cost.centre(points, problem.weights, 0.0, request.device)
    info = _describe(request, POINT_MASS) | {"epsilon": None, "steps": 0}
    return Barycenter(POINT_MASS, Subspace(origin, subspace.basis, subspace.inverse), sketches, info)


def _describe(request: Request, law: Law) -> dict[str, Any]:
    info: dict[str, Any] = {"method": "vwb-cmr"}
    if isinstance(law, Mixture):
        info |= {"family": "gaussian" if len(law.weights) == 1 else "mixture", "components": len(law.weights)}
    else:
        parameters = {name: value.tolist() for name, value in law.parameters.items()}
        info |= {"family": law.kind.__name__, "components": None, "parameters": parameters}
    return info | {"cost": request.cost.name, "align": request.is_aligned, "device": str(request.device)}


def _describe_training(options: Options, trainer: Trainer, check: Check) -> dict[str, Any]:
    named = {name: getattr(options, name) for name in ("preset", "regularizer", "cyclical", "gradient")}
    return named | {
        "epsilon": float(trainer.dual.epsilon),
        "batch_size": int(trainer.tuning.batch_size),
        "tolerance": float(trainer.tuning.tolerance),
        "steps": int(check.step),
    }
