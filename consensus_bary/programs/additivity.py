"""The proof that a user's model may be sharded: all its shards' log densities add up to the whole one."""

from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array
from consensus_bary.execution.pool import Pool
from consensus_bary.models.sharded import ShardedModel, ask

_RADII = np.array([1.0, 2.0, 1e-2, 1e-5])
_DRAWS = 24
_WIDENING = 3.0  # of the draws around their mean, to reach a penalty that kept them away
_ROUNDING = 1e-8
_HARMLESS = 1e-3  # in nats, and in nats per standard deviation


def check_before_sampling(model: ShardedModel, pool: Pool) -> None:
    """At random points, to refuse early. They may all lie outside the support, so this proves nothing."""
    if _is_the_original(model):
        return
    radii = np.repeat(_RADII, 2)[:, None]
    points = radii * np.random.default_rng(0).uniform(-1, 1, (len(radii), len(model.labels)))
    _compare(model, pool, points, np.full(points.shape[1], np.inf))


def check_at_draws(model: ShardedModel, pool: Pool, shards: list[Array], must_run: bool = True) -> None:
    """Where the posterior is and somewhat beyond, which is the check that counts."""
    if _is_the_original(model):
        return
    pooled = np.vstack(shards)
    spread = np.mean([shard.std(0) for shard in shards], axis=0)
    # Shards' supports may differ, so if a few draws do not serve, many are tried.
    for count in (_DRAWS, 40 * _DRAWS):
        draws = pooled[:: max(1, len(pooled) // count)]
        # A penalty that each shard counts in full repels their draws more than it does the posterior.
        beyond = draws.mean(0) + _WIDENING * (draws - draws.mean(0))
        if _compare(model, pool, np.vstack([draws, beyond]), spread, len(draws)) >= 2 or not must_run:
            return
    raise InputError(
        f"{model.name} has no density on all the data at the shards' draws, so nothing shows that "
        "the shards add up to the whole. Declare each parameter's support as a constraint that is the same "
        "for every shard, or use fewer shards."
    )


def _is_the_original(model: ShardedModel) -> bool:
    return len(model.shard_rows) == 1 and not model.is_rewritten


def _compare(model: ShardedModel, pool: Pool, points: Array, spread: Array, draws: int = 0) -> int:
    """Refuse unless Σ αₖ log pₖ = log p + a constant. Return how many of the draws could be used.

    The first so many points are `draws`, and the others may lie anywhere.
    """
    usable, wrong = discrepancies(model, pool, points, spread, "density", draws=draws)
    if not wrong.any():
        return int(usable[:draws].sum())
    where = f" (first seen in `{model.labels[wrong[1:].argmax()]}`)" if wrong[1:].any() else ""
    failure = (
        f"{model.name} cannot be sharded: the shards' log densities do not add up to the whole one{where}."
    )
    failure = failure[0].upper() + failure[1:] if model.library else failure
    raise model.why_not_additive(model, pool, points[usable] if usable.any() else points, failure)


def discrepancies(
    model: ShardedModel, pool: Pool, points: Array, spread: Array, *request: Any, draws: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Which points could be used, and where the sum is wrong: in its value, and in each part of its gradient.

    `request` is a method of the models that gives a density, and its arguments before the points.
    """
    residents = map(model.resident, [None, *model.shards])
    whole, *shards = (
        np.column_stack(evaluated.result())
        for evaluated in [pool.submit(resident, ask, *request, points) for resident in residents]
    )
    terms = model.weights[:, None, None] * np.array(shards)
    in_shards = np.isfinite(terms[:, :, 0]).all(0)
    in_whole = np.isfinite(whole[:, 0])
    usable = in_shards & in_whole
    wrong = np.zeros(whole.shape[1], bool)
    if not usable.any():
        wrong[0] = bool(model.is_rewritten or model.library) and in_whole.any()
        return usable, wrong
    gaps = terms[:, usable].sum(0) - whole[usable]
    scale = np.abs(terms[:, usable]).sum(0)
    # Stan drops constants, so values are compared with those at the point where they are smallest.
    gaps[:, 0] -= gaps[scale[:, 0].argmin(), 0]
    scale[:, 1:] += 1e-3 * scale[:, 1:].max(1, keepdims=True)
    wrong = (
        np.abs(gaps) > np.maximum(_ROUNDING * scale, _HARMLESS / np.r_[1, np.maximum(spread, 1e-300)])
    ).any(0)
    # Far from the posterior a sum may overflow where its terms do not. At the draws that is no excuse.
    wrong[0] |= (in_shards & ~in_whole)[:draws].any()
    return usable, wrong
