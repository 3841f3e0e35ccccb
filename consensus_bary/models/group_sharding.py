"""Which rows go to which shard, when groups must stay whole."""

import heapq
from typing import cast

import numpy as np

from consensus_bary.core import InputError, counted, warn
from consensus_bary.core.groups import Factor, Groups
from consensus_bary.core.limits import MAX_CROSSED_LEVELS, check_limit
from consensus_bary.core.numerics import Indices, stream
from consensus_bary.core.settings import RunSettings

GROUPS_PER_SHARD = 5  # fewer would say next to nothing about their scale


def deal_groups(groups: Groups, shards: int, settings: RunSettings, is_integrated: bool = False) -> Indices:
    """The shard of each row. There are fewer shards if the groups do not go round."""
    if settings.executable:
        raise InputError("--executable does not apply to a multilevel model. Leave it out.")
    if not is_integrated:
        check_fits_chains(settings)
    factor = factor_to_shard(groups.factors, shards)
    count = levels_present(factor)
    most = count if settings.shards else max(count // GROUPS_PER_SHARD, min(count // 2, 2), 1)
    if settings.shards and shards > most:
        warn(f"{factor.name} has {counted(count, 'group')}, which stay whole, so there are as many shards.")
    return assign_groups(factor.rows, min(shards, most), stream(settings.seed, "split"))


def check_fits_chains(settings: RunSettings) -> None:
    if settings.flat_only:
        raise InputError(
            f"{settings.flat_only} does not apply to a multilevel model whose effects are sampled by chains, "
            "as they are for crossed factors and for a Stan program. Leave it out."
        )


def check_crossed_levels(factors: tuple[Factor, ...]) -> None:
    """Of a program. The curvature of crossed effects may take a gradient for each level of the smaller
    factor.
    """
    by_size = sorted(factors, key=lambda factor: len(factor.levels))
    for place, factor in enumerate(by_size):
        if not all(is_nested(later, factor) for later in by_size[place + 1 :]):
            cure = (
                "In a Stan program only one of several crossed factors may have more. A formula has no limit."
            )
            check_limit(len(factor.levels), MAX_CROSSED_LEVELS, f"Levels of {factor.name}", cure)


def factor_to_shard(factors: tuple[Factor, ...], shards: int) -> Factor:
    """The one with most levels, or the outermost that it is nested in, if that has enough to go round."""
    finest = max(factors, key=levels_present)
    outer = [
        factor
        for factor in factors
        if levels_present(factor) >= GROUPS_PER_SHARD * shards and is_nested(finest, factor)
    ]
    return min(outer, key=levels_present, default=finest)


def is_nested(inner: Factor, outer: Factor) -> bool:
    parents = np.zeros(len(inner.levels), outer.rows.dtype)
    parents[inner.rows] = outer.rows
    return np.array_equal(parents[inner.rows], outer.rows)


def levels_present(factor: Factor) -> int:
    return int(np.count_nonzero(np.bincount(factor.rows)))


def assign_groups(levels: Indices, shards: int, rng: np.random.Generator) -> Indices:
    """The shard of each row, given its level. Each group in turn, largest first, joins the emptiest shard."""
    sizes = np.bincount(levels)
    order = rng.permutation(np.flatnonzero(sizes))
    order = order[np.argsort(-sizes[order], kind="stable")]
    # The smallest are dealt beforehand, so that a huge group does not have a shard to itself.
    dealt = shards * min(GROUPS_PER_SHARD - 1, max(len(order) // shards - 1, 0))
    order, smallest = np.split(order, [len(order) - dealt])
    homes = np.zeros(len(sizes), np.intp)
    homes[smallest] = np.arange(dealt) % shards
    loads = sorted((int(sizes[smallest[shard::shards]].sum()), shard) for shard in range(shards))
    for level, size in zip(order.tolist(), sizes[order].tolist(), strict=True):
        load, homes[level] = loads[0]
        heapq.heapreplace(loads, (load + size, loads[0][1]))
    return cast(Indices, homes.astype(np.int16)[levels])  # the rows may be very many
