"""A program's shards for an outside sampler: whole groups if it has them, and otherwise rows."""

from typing import Any

import numpy as np
from attrs import asdict, evolve

from consensus_bary.core import InputError, counted, listing, warn
from consensus_bary.core.limits import MAX_PARAMETERS
from consensus_bary.core.settings import RunSettings, SplitSettings
from consensus_bary.execution.pool import Pool
from consensus_bary.models.group_sharding import deal_groups, levels_present
from consensus_bary.models.sharding import choose_shard_count
from consensus_bary.models.stan.groups.cut import is_part_of
from consensus_bary.output.split_folder import MANIFEST, Split
from consensus_bary.programs.stan.grouped_program import GroupedProgram, load_grouped
from consensus_bary.programs.stan.program import cut_flat, read_program


def split_program(data: Any, settings: SplitSettings, pool: Pool) -> Split:
    original, choices = read_program(data, settings, pool)
    as_run = RunSettings(**asdict(settings))
    program = load_grouped(original, choices[0], as_run, pool)
    found = _by_groups(program, as_run, pool) if program else None
    if isinstance(found, Split):
        return found
    if found and program and (settings.group or program.groups.dim > MAX_PARAMETERS):
        raise InputError(f"{found} `consensus-bary run` fits it as it is.")
    cut, model = cut_flat(original, choices, settings, pool)
    if found:
        warn(f"{found} So the rows are split without regard to groups, and each shard has every level.")
    tempering = "likelihood" if cut.candidate.power else "none"
    return Split(cut.description, original, cut.program, model, tempering, cut.shard_data)


def _by_groups(program: GroupedProgram, settings: RunSettings, pool: Pool) -> Split | str:
    """Or why not."""
    name = program.original.program.name
    most = max(map(levels_present, program.groups.factors))
    if not (cut := program.cut):
        return (
            f"{name} does not run on a part of its groups. For that, each factor's levels must be counted by "
            "an integer of its own in the data, which sizes no shared parameter and enters no prior."
        )
    if (settings.shards or 0) > most and not settings.group:
        return f"{program.source} has {counted(most, 'group')}, too few for {settings.shards:,} shards."
    homes = deal_groups(program.groups, choose_shard_count(program.rows, settings.shards, name), settings)
    if not homes.any():  # `combine` needs two
        homes = deal_groups(program.groups, 2, evolve(settings, shards=2))
    model = program.sharded(homes)
    rows = [np.flatnonzero(homes == shard) for shard in model.shards]
    for chosen in rows:
        kept = [np.unique(claim.rows[chosen]) for claim in cut.claims]
        if not pool.submit(model.resident(None), is_part_of, cut.program, cut.part(chosen), kept).result():
            return (
                f"In {name}, a group's density changes when the other groups are left out. Compute anything "
                "that looks across rows or groups, such as a lag, beforehand, and pass it as data."
            )
    levels = [cut.levels(chosen) for chosen in rows]
    names = [name for part in (cut.rows, *cut.factors) for name in part.axes]
    description = (
        f"Rows: {program.rows:,}, in whole groups of {cut.finest.name}. Split: {listing(names, len(names))}. "
        f"Each shard numbers its own levels of {listing(levels[0])}, and {MANIFEST} has yours."
    )
    return Split(
        description, program.original, cut.program, model, "none", lambda k: cut.part(rows[k]), levels
    )
