"""A model function as a multilevel model, if that is what it is."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from consensus_bary.core import InputError, suggestion, warn
from consensus_bary.core.draws import Layout, Variable
from consensus_bary.core.groups import Groups
from consensus_bary.core.hashing import digest
from consensus_bary.core.limits import MAX_PARAMETERS, check_limit
from consensus_bary.core.numerics import Indices
from consensus_bary.core.settings import RunSettings
from consensus_bary.execution.pool import Pool
from consensus_bary.models.group_search.claims import Claim
from consensus_bary.models.group_search.search import (
    FEWEST_LEVELS,
    find_claims,
    inspect_claims,
    is_index,
    is_sound,
    positive_coordinates,
)
from consensus_bary.models.group_sharding import check_crossed_levels, deal_groups
from consensus_bary.models.sharded import Grouped, Properties, ShardedModel
from consensus_bary.programs.libraries.flat import Whole
from consensus_bary.programs.libraries.model import Outline, Recipe

PER_ROW = "row"


def find_groups(whole: Whole, asked: list[str] | None, pool: Pool) -> tuple[list[Claim], Groups, bool] | None:
    """The claims, their groups, and whether some parameter is a scale of their effects."""
    indices = {name: value for name, value in whole.data.entries.items() if is_index(value)}
    for name in (name for name in asked or () if name not in indices):
        raise InputError(
            f"--group {name}: name an integer array of {whole.data.source} with {FEWEST_LEVELS} or more "
            f"levels. {suggestion(name, list(indices))}"
        )
    chosen = {name: index for name, index in indices.items() if not asked or name in asked}
    claims = pool.submit(whole.resident, find_claims, chosen, whole.data.count, PER_ROW).result()
    for name in (name for name in asked or () if name not in [claim.name for claim in claims]):
        raise InputError(
            f"--group {name}: {whole.name} has no parameter with an entry for each of its levels that is "
            "independent of the other entries. Leave --group out, or name another index."
        )
    return (claims, *pool.submit(whole.resident, inspect_claims, claims).result()) if claims else None


def shard_groups(
    whole: Whole, claims: list[Claim], groups: Groups, shards: int, settings: RunSettings, pool: Pool
) -> ShardedModel:
    """Shards of whole groups only start the chains, which run on all the rows. So they need not add up."""
    check_limit(len(groups.globals), MAX_PARAMETERS, f"{whole.name}: global parameters", "Use fewer.")
    check_crossed_levels(groups.factors)
    if not len(groups.globals):
        raise InputError(
            f"{whole.name} has no parameter that its groups share, so there is nothing to merge. Fit each "
            "alone."
        )
    layout, grouped = _sort_variables(whole.outline, claims, groups)

    def sharded(assignment: Indices) -> ShardedModel:
        flat = whole.sharded(assignment)

        def builder(shard: int | None) -> Recipe:
            recipe = flat.builder(shard)
            assert isinstance(recipe, Recipe)
            own = (
                claims
                if shard is None
                else [claim.on_rows(np.flatnonzero(assignment == shard)) for claim in claims]
            )
            return replace(recipe, power=1.0, claims=own)

        labels = [flat.labels[place] for place in groups.globals]
        own = replace(flat, layout=layout, labels=labels, builder=builder, grouped=grouped)
        return replace(
            own,
            split_digest=digest(flat.split_digest, groups.effects),
            whole=None,
            own_summands=[],
            subsample=None,
        )

    model = sharded(deal_groups(groups, shards, settings))
    if not all(
        _is_sound(check)
        for check in [pool.submit(model.resident(k), is_sound, len(model.labels)) for k in model.shards]
    ):
        warn(f"{whole.name} does not run on a part of its groups, so it is sampled as one shard.")
        model = sharded(np.zeros(whole.data.count, np.intp))
    scales = pool.submit(model.resident(None), positive_coordinates, layout.names).result()
    return replace(model, properties=Properties(scales=scales))


def _is_sound(check: Future[bool]) -> bool:
    try:
        return check.result()
    except InputError:  # it could not even be built
        return False


def _sort_variables(outline: Outline, claims: list[Claim], groups: Groups) -> tuple[Layout, Grouped]:
    """The global parameters, and the rest. What is derived has levels if one of its axes has their number."""
    axes = {name: axis for claim in claims for name, axis in claim.axes.items()}
    counts = {len(factor.levels) for factor in groups.factors}
    axes = {
        v.name: axis
        for v in outline.derived
        for axis, size in reversed(list(enumerate(v.shape)))
        if size in counts
    } | axes

    def of(layout: Layout, has_levels: bool) -> tuple[Variable, ...]:
        return tuple(variable for variable in layout if (variable.name in axes) == has_levels)

    effects = Layout(of(outline.layout, True) + of(outline.derived, True))
    return Layout(of(outline.layout, False)), Grouped(
        groups, effects, axes, Layout(of(outline.derived, False))
    )
