"""A user's program as a multilevel model, if that is what it is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from consensus_bary.core import InputError, suggestion, warn
from consensus_bary.core.draws import Layout
from consensus_bary.core.groups import Groups
from consensus_bary.core.hashing import digest
from consensus_bary.core.limits import MAX_PARAMETERS, check_limit
from consensus_bary.core.numerics import Indices
from consensus_bary.core.settings import RunSettings
from consensus_bary.execution.pool import Pool, Resident
from consensus_bary.finish.draw import derived_layout
from consensus_bary.models.group_search.claims import Claim
from consensus_bary.models.group_search.search import (
    FEWEST_LEVELS,
    find_claims,
    inspect_claims,
    is_index,
    is_sound,
    needs_groups,
    positive_coordinates,
)
from consensus_bary.models.group_sharding import check_crossed_levels, deal_groups
from consensus_bary.models.sharded import Properties, ShardedModel, StanPrograms, Unsplit
from consensus_bary.models.stan.checks import UnshardableError
from consensus_bary.models.stan.cut import Original
from consensus_bary.models.stan.groups.cut import GroupCut, cut_groups, has_own_prior
from consensus_bary.models.stan.groups.model import GroupedStanModel, sort_variables
from consensus_bary.models.stan.rewrite.rows import Rows
from consensus_bary.models.stan.syntax.editing import code
from consensus_bary.programs.stan.proof import offered


@dataclass(frozen=True, kw_only=True)
class GroupedProgram(Unsplit):
    original: Original
    claims: list[Claim]
    groups: Groups
    cut: GroupCut | None  # if it runs on a part of its levels
    sharded: Callable[[Indices], ShardedModel]  # given each row's shard


def load_grouped(original: Original, rows: Rows, settings: RunSettings, pool: Pool) -> GroupedProgram | None:
    """None stands for a flat model."""
    if settings.flat_only and not settings.group:
        return None
    if not (claims := _claims(original, rows, settings.group, pool)):
        return None
    build_whole = partial(GroupedStanModel, *original.fixed, claims)
    whole = Resident(("model", None, None), lambda: build_whole)
    groups, has_scales = pool.submit(original.resident, inspect_claims, claims).result()
    must = settings.group or groups.dim > MAX_PARAMETERS or claims[-1].name in rows.sizes
    if not must and (original.has_power or not needs_groups(groups, has_scales)):
        return None
    name = original.program.name
    check_limit(len(groups.globals), MAX_PARAMETERS, f"{name}: global parameters", "Use fewer.")
    check_crossed_levels(groups.factors)
    if not len(groups.globals):
        raise UnshardableError(
            f"{name} has no parameter that its groups share, so there is nothing to merge. Fit each alone.",
            "its groups share no parameter",
        )
    derived = derived_layout(whole, name, pool) if original.program.derives_quantities else Layout()
    layout, labels, grouped = pool.submit(whole, sort_variables, derived).result()
    scales = pool.submit(whole, positive_coordinates, layout.names).result()
    # With its transformed data computed once, on all the rows.
    candidate = next(iter(offered(original, rows, False, pool)))
    program = replace(original.program, source=candidate.source)
    untempered = {candidate.power: 1.0} if candidate.power else {}
    cut = cut_groups(original, candidate, claims)
    cut = cut if cut and pool.submit(whole, has_own_prior, cut).result() else None
    prior = cut.prior() if cut else []

    def sharded(assignment: Indices) -> ShardedModel:
        def builder(shard: int | None) -> partial[GroupedStanModel]:
            if shard is None or not assignment.any():
                return partial(build_whole, prior)
            chosen = np.flatnonzero(assignment == shard)
            data = candidate.rows.cut(candidate.data, chosen) | untempered
            return partial(
                GroupedStanModel, program, data, [claim.on_rows(chosen) for claim in claims], prior
            )

        return ShardedModel(
            name=name,
            hashes=original.hashes,
            layout=layout,
            labels=labels,
            shard_rows=np.bincount(assignment).tolist(),
            values_per_row=sum(original.data[name].size for name in rows.axes) // rows.count,
            split_digest=digest(assignment, groups.effects),
            builder=builder,
            own_summands=[],  # its shards are untempered
            properties=Properties(scales=scales),
            stan=StanPrograms(original.program),
            grouped=grouped,
        )

    def split(shards: int) -> ShardedModel:
        model = sharded(deal_groups(groups, shards, settings))
        checks = [pool.submit(model.resident(k), is_sound, len(labels)) for k in model.shards]
        if all(check.result() for check in checks):
            return model
        warn(f"{name} does not run on a part of its rows, so it is sampled as one shard.")
        return sharded(np.zeros(rows.count, np.intp))

    return GroupedProgram(
        original.source,
        rows.count,
        split,
        original=original,
        claims=claims,
        groups=groups,
        cut=cut,
        sharded=sharded,
    )


def _claims(original: Original, rows: Rows, asked: list[str] | None, pool: Pool) -> list[Claim]:
    indices = {name: value for name, value in original.data.items() if is_index(value)}
    per_row = next((name for name in asked or rows.sizes if name in rows.sizes), None)
    for name in asked or ():
        if name not in indices and name != per_row:
            raise InputError(
                f"--group {name}: name an integer array of {original.source} with {FEWEST_LEVELS} or more "
                f"levels, or the number of rows. {suggestion(name, [*indices, *rows.sizes])}"
            )
    chosen = {name: index for name, index in indices.items() if not asked or name in asked}
    if not (chosen or asked or _sizes_a_parameter(original, rows.count)):  # no need to load the program
        return []
    claims = pool.submit(original.resident, find_claims, chosen, rows.count, per_row).result()
    for name in asked or ():
        if name not in [claim.name for claim in claims]:
            raise InputError(
                f"--group {name}: {original.program.name} has no parameter with an entry for each of its "
                "levels that is independent of the other entries. Leave --group out, or name another index."
            )
    return claims


def _sizes_a_parameter(original: Original, count: int) -> bool:
    tree = original.program.tree
    sizes = [code(tree, size) for kind in tree.declared("parameters").values() for size in kind.sizes]
    return any(original.data.get(size, count) == count for size in sizes)
