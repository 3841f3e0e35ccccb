"""The proof that a program may be sharded: all its shards' log densities add up to the whole one."""

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array
from consensus_bary.execution.pool import Pool
from consensus_bary.models.sharded import ShardedModel, ask
from consensus_bary.models.stan.checks import TWO_LINES, Parameters, check_same_parameters
from consensus_bary.models.stan.model import POWER

_RADII = np.array([1.0, 2.0, 1e-2, 1e-5])
_DRAWS = 24
_ROUNDING = 1e-8
_HARMLESS = 1e-3  # in nats, and in nats per standard deviation


def check_before_sampling(model: ShardedModel, parameters: Parameters, pool: Pool) -> None:
    """At random points, to refuse early. They may all lie outside the support, so this proves nothing."""
    if _is_the_original(model):
        return
    residents = map(model.resident, [*model.shards, None])
    for checked in [pool.submit(kept, check_same_parameters, parameters) for kept in residents]:
        checked.result()
    radii = np.repeat(_RADII, 2)[:, None]
    points = radii * np.random.default_rng(0).uniform(-1, 1, (len(radii), len(model.labels)))
    _compare(model, pool, points, np.full(points.shape[1], np.inf))


def check_at_draws(model: ShardedModel, pool: Pool, shards: list[Array], must_run: bool = True) -> None:
    """Where the posterior is, which is the check that counts."""
    if _is_the_original(model):
        return
    pooled = np.vstack(shards)
    spread = np.mean([shard.std(0) for shard in shards], axis=0)
    # Shards' supports may differ, so if a few draws do not serve, many are tried.
    for count in (_DRAWS, 40 * _DRAWS):
        if _compare(model, pool, pooled[:: max(1, len(pooled) // count)], spread) >= 2 or not must_run:
            return
    raise InputError(
        f"{model.name} has no density on all the data at the shards' draws, so nothing shows that "
        "the shards add up to the whole. Declare each parameter's support as a constraint that is the same "
        "for every shard, or use fewer shards."
    )


def _is_the_original(model: ShardedModel) -> bool:
    return len(model.shard_rows) == 1 and not model.is_rewritten


def _compare(model: ShardedModel, pool: Pool, points: Array, spread: Array) -> int:
    """Refuse unless Σ αₖ log pₖ = log p + a constant. Returns how many of the points could be used."""
    residents = map(model.resident, [None, *model.shards])
    whole, *shards = (
        np.column_stack(evaluated.result())
        for evaluated in [pool.submit(resident, ask, "density", points) for resident in residents]
    )
    terms = model.weights[:, None, None] * np.array(shards)
    in_shards, in_whole = np.isfinite(terms[:, :, 0]).all(0), np.isfinite(whole[:, 0])
    usable = in_shards & in_whole
    if model.is_rewritten and in_whole.any() and not usable.any():
        raise _refusal(model, pool, points, whole, np.zeros(0, bool))
    if not usable.any():
        return 0
    gaps, scale = terms[:, usable].sum(0) - whole[usable], np.abs(terms[:, usable]).sum(0)
    # Stan drops constants, so values are compared with those at the point where they are smallest.
    gaps[:, 0] -= gaps[scale[:, 0].argmin(), 0]
    scale[:, 1:] += 1e-3 * scale[:, 1:].max(1, keepdims=True)
    wrong = np.abs(gaps) > np.maximum(_ROUNDING * scale, _HARMLESS / np.r_[1, np.maximum(spread, 1e-300)])
    # Far from the posterior a sum may overflow where its terms do not. At the draws that is no excuse.
    if wrong.any() or (np.isfinite(spread).all() and (in_shards & ~in_whole).any()):
        raise _refusal(model, pool, points[usable], whole[usable], wrong[:, 1:].any(0))
    return int(usable.sum())


def _refusal(model: ShardedModel, pool: Pool, points: Array, whole: Array, wrong: np.ndarray) -> InputError:
    name = model.name
    where = f" (first seen in `{model.labels[wrong.argmax()]}`)" if wrong.any() else ""
    failure = f"{name} cannot be sharded: the shards' log densities do not add up to the whole one{where}."
    if model.is_rewritten:
        return InputError(f"{failure} If its rows are independent, declare `{POWER}` yourself:\n{TWO_LINES}")
    if np.array_equal(
        np.column_stack(pool.submit(model.resident(None), ask, "prior", points).result()), whole
    ):
        return InputError(
            f"{name} declares `{POWER}` but its log density does not use it. "
            f"Both of these lines are needed:\n{TWO_LINES}"
        )
    return InputError(
        f"{failure} Multiply every term of the likelihood by `{POWER}`, and no prior. Compute anything that "
        "looks across rows, such as a mean, a scale or a lag, beforehand, and pass it as data."
    )
