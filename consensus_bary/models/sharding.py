"""Which rows go to which shard."""

import math
from collections.abc import Sequence

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Indices

# A shard this size keeps its data in a core's cache, where gradients are fastest.
ROWS_PER_SHARD = 20_000
_FEWEST_ROWS_PER_SHARD = 250
_RARE_ROWS_PER_SHARD = 50


def choose_shard_count(rows: int, asked: int | None, source: str) -> int:
    """From the data alone, not the cores, so that a seed gives the same draws on every machine."""
    count = asked or min(
        max(math.ceil(rows / ROWS_PER_SHARD), 4), max(rows // _FEWEST_ROWS_PER_SHARD, 2), 100, max(rows, 1)
    )
    if count > rows:
        raise InputError(f"{source} has {rows:,} usable rows, too few for {count:,} shards. Lower --shards.")
    return count


def assign_rows(
    rows: int,
    shards: int,
    rng: np.random.Generator,
    spread: Sequence[Indices] = (),
    strata: Indices | None = None,
    rows_before: int = 0,
) -> Indices:
    """The shard of each row: shuffled, sorted into groups, and dealt like cards.

    `spread` holds the level codes of factors and outcomes. Rows of a rare level, and rows of one stratum,
    end up side by side, so dealing gives each shard its share of them.
    """
    # np.lexsort sorts by its last key first.
    keys = [*spread[:1], *([] if strata is None else [strata]), _rarest_level(rows, shards, spread)]
    order = rng.permutation(rows)
    order = order[np.lexsort([key[order] for key in keys])]
    assignment = np.empty(rows, np.intp)
    assignment[np.roll(order, rng.integers(max(rows, 1)))] = (rows_before + np.arange(rows)) % shards
    return assignment


def shard_sizes(rows: int, shards: int) -> list[int]:
    return [len(range(shard, rows, shards)) for shard in range(shards)]


def _rarest_level(rows: int, shards: int, spread: Sequence[Indices]) -> Indices:
    """A number for the rarest level that each row has, or zero if it has no rare one."""
    level = np.zeros(rows, np.intp)
    rarity = np.full(rows, _RARE_ROWS_PER_SHARD * shards)
    first_number = 1
    for codes in spread:
        counts = np.bincount(codes)
        rarer = counts[codes] < rarity
        level[rarer] = first_number + codes[rarer]
        rarity[rarer] = counts[codes[rarer]]
        first_number += len(counts)
    return level
