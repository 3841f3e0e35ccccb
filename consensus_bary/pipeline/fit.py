"""Refine the barycenter against the full density, and check it with all that the shards have seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.numerics import Density, Mixture, in_units, stream
from consensus_bary.core.numerics.peaks import curvature
from consensus_bary.diagnostics.importance import weigh
from consensus_bary.diagnostics.other_modes import ClimbStart, scattered_starts
from consensus_bary.diagnostics.prior_peaks import prior_peaks
from consensus_bary.finish.fit import CheckedFit, Hints, check_fit
from consensus_bary.finish.refine import refine
from consensus_bary.finish.reshape import reshape
from consensus_bary.finish.target import Target
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ShardedModel, prior_slope
from consensus_bary.pipeline.session import Session
from consensus_bary.sampling.modes import find_modes
from consensus_bary.sampling.regression_modes import search_regression
from consensus_bary.sampling.sampled import Shards

_RESULT_DRAWS = 10_000
# A user's program is checked at up to so many points, as far as this much work (points × data values) allows.
_CHECK_POINTS, _CHECK_WORK = 4_000, 2e8
_SEARCHED_ROWS = 20_000
_PRIOR_PROBES = (2_000, 30_000)  # on one shard, within the same work


def fit_and_check(
    fit: Mixture, shards: Shards, model: ShardedModel, target: Target, rough: Density, session: Session
) -> CheckedFit:
    """`rough` is the target's density, for batches of points that are spread like the posterior."""
    seed, density, refinement = session.settings.seed, target.density, None
    rng, search = stream(seed, "refine"), stream(seed, "search")
    if session.settings.refine:
        with session.display.stage("refine", "Refining against the full density"):
            fit, refinement = refine(fit, rough, model.labels, rng)
            batch, reshapes = reshape(weigh(fit, rough, rng), rough, rng)
            fit, refinement = batch.fit, replace(refinement, rounds=refinement.rounds + reshapes)
    with session.display.stage("check", "Checking the result"):
        batch, peaks = batch if refinement else weigh(fit, rough, rng), None
        if not model.is_regression:
            affordable = int(_CHECK_WORK / (model.rows * model.values_per_row))
            batch = batch.extended(min(_CHECK_POINTS, affordable), density, search)
            standard, origin = in_units(density, fit.mean, fit.factor), np.zeros(fit.dim)
            local = scattered_starts(fit, search), standard(origin[None])[1][0], curvature(standard, origin)
            probes = int(np.clip(affordable * len(model.shards), *_PRIOR_PROBES)), stream(seed, "probes")
            peaks = session.pool.submit(model.resident(0), _prior_peaks, fit, *local, *probes).result()
        points = fit.matched_sample(_RESULT_DRAWS, stream(seed, "result"))
        starts = _climb_starts(shards, model, session) + _regression_starts(fit, model, session)
        return check_fit(batch, points, refinement, Hints(starts, peaks), target, search)


def _prior_peaks(model: Model, fit: Mixture, *arguments: Any) -> Mixture:
    return prior_peaks(model.prior, fit, *arguments)


def _climb_starts(shards: Shards, model: ShardedModel, session: Session) -> list[ClimbStart]:
    """Where each shard's chains and optimisers came to rest. Shards from elsewhere are searched now."""
    searches = {
        k: session.pool.submit(model.resident(k), find_modes, stream(session.settings.seed, "modes", k), True)
        for k, shard in enumerate(shards.sampled)
        if not model.is_regression and not len(shard.modes)
    }
    starts = []
    for k, shard in enumerate(shards.sampled):
        modes = [mode.point for mode in searches[k].result()] if k in searches else shard.modes
        starts += [ClimbStart(k + 1, point, True) for point in shard.chain_means]
        starts += [ClimbStart(k + 1, point, False) for point in modes]
    return starts


def _regression_starts(fit: Mixture, model: ShardedModel, session: Session) -> list[ClimbStart]:
    """The modes of all the rows, or of one tempered shard if they are many."""
    if model.is_unimodal or not model.is_regression:
        return []
    resident = model.resident(None if model.rows <= _SEARCHED_ROWS else 0)
    rng = stream(session.settings.seed, "regression modes")
    found = session.pool.submit(resident, search_regression, fit.mean, model.scales, rng).result()
    return [ClimbStart(None, point, False) for point in found]


def warn_of_strong_priors(fit: Mixture, model: ShardedModel, session: Session) -> None:
    resident = model.resident(0) if model.grouped else model.summands[0].resident
    slope = session.pool.submit(resident, prior_slope, fit.mean).result()
    cov = fit.cov[: model.weak_priors, : model.weak_priors]
    pull = cov @ slope[: model.weak_priors] / np.sqrt(np.diag(cov))
    if pulled := [label for label, size in zip(model.labels, pull, strict=False) if abs(size) > 1]:
        warn(
            f"The prior moves {listing(pulled)} by more than a posterior standard deviation, as it does when "
            "predictors are nearly collinear or a level separates the outcome. --prior-scale widens it."
        )
