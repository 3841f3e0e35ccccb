"""Finished shards' draws, on a scale on which they can be merged."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus_bary.core import InputError, listing, path_of, suggestion, warn
from consensus_bary.core.draws import Bounds, ColumnMap, Draws, Layout
from consensus_bary.core.limits import MAX_PARAMETERS, MAX_SHARDS, check_limit
from consensus_bary.core.numerics import Array
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.execution.pool import Pool
from consensus_bary.finish.without_model.saved_densities import radial_trend
from consensus_bary.merge.free_columns import find_rules
from consensus_bary.models.sharded import ShardedModel, ask
from consensus_bary.output.folder.files import read_json
from consensus_bary.output.folder.run_folder import RECORD, read_folder
from consensus_bary.readers.draws.matching import match_draws
from consensus_bary.readers.draws.read import read_draws
from consensus_bary.sampling.sampled import Sampled

_FEWEST_DRAWS = 10
_LOG_DENSITIES = {"lp", "logp", "log_prob", "log_density", "log_posterior", "potential_energy"}
_CLEAR_TREND = 0.3


def shard_labels(sources: Sequence[Any]) -> list[str]:
    if len(sources) < 2:
        raise InputError(
            "`combine` needs two or more shards. Give each as a file, or a folder or glob of its chains."
        )
    check_limit(
        len(sources), MAX_SHARDS, "Shards", "Give each shard's chains together, as one folder or glob."
    )
    return [path_of(source) or f"shard {number}" for number, source in enumerate(sources, 1)]


def load_for_model(
    sources: Sequence[Any], labels: list[str], model: ShardedModel, pool: Pool
) -> list[Sampled]:
    """The model's parameters from each shard. It recomputes the rest, and samples any effects afresh."""
    names = model.layout.names
    resident = model.resident(0)
    shards = []
    sources = [_with_a_chain(source, model.layout) for source in sources]
    sets = in_layout(model.layout, _read(sources, labels, names), labels, model.name)
    for draws, label in zip(sets, labels, strict=True):
        if model.grouped:
            points = pool.submit(resident, ask, "unconstrain_globals", draws.values, names).result()
        else:
            points = pool.submit(resident, ask, "unconstrain_saved", draws.values).result()
        if (outside := ~np.isfinite(points).all(1)).any():
            raise InputError(
                f"{label}: {outside.sum():,} draws, the first being {draws.place(int(outside.argmax()))}, "
                f"are not inside the constraints of {model.name}. Give the model that made them, "
                "and draws with more digits."
            )
        shards.append(Sampled(draws, points, measure_health(draws), points[:0]))
    return shards


def _with_a_chain(source: Any, layout: Layout) -> Any:
    """NumPyro's arrays of (draw, ...) may look like (chain, draw), but the model knows their shapes."""
    if isinstance(source, Mapping) and all(
        v.name in source and np.shape(source[v.name])[1:] == v.shape for v in layout
    ):
        return {name: np.asarray(source[name])[None] for name in layout.names}
    return source


def load_without_model(
    sources: Sequence[Any], labels: list[str], settings: CombineSettings
) -> tuple[list[Sampled], ColumnMap]:
    sets = _with_log_densities(match_draws(_read(sources, labels, settings.vars), labels))
    sets = _mergeable(sets, labels)
    layout = sets[0].layout
    cure = "Name the parameters with --vars, leaving out per-row quantities."
    check_limit(layout.size, MAX_PARAMETERS, "Columns to merge", cure)
    if sum(map(len, sets)) < 2 * (layout.size + len(sets)):
        raise InputError(
            f"{sum(map(len, sets)):,} draws in all are too few for {layout.size:,} columns. {cure}"
        )
    bounds = _bounds(layout, settings)
    free, rules = find_rules([draws.values for draws in sets])
    if not len(free):
        raise InputError(f"Every column of {labels[0]} is constant, so there is no posterior to merge.")
    curved = [layout.spellings[rule.column] for rule in rules if max(map(len, rule.terms)) > 1]
    if curved:
        warn(
            f"{listing(curved)}: functions of other columns, so not merged but recomputed from a fitted "
            "polynomial."
        )
    shards = []
    for draws, label in zip(sets, labels, strict=True):
        points = _unconstrain(draws, label, bounds, free)
        shards.append(Sampled(draws, points, measure_health(draws), points[:0]))
    return shards, ColumnMap(layout, bounds, free, np.eye(len(free)), np.zeros(len(free)), rules)


def load_like(source: str, columns: ColumnMap) -> Array:
    """Other draws of the shards' variables, on the scale on which those are merged."""
    names = [
        name for name in columns.layout.names if np.isin(columns.layout.columns([name]), columns.free).any()
    ]
    layout = columns.layout.select(names)
    (draws,) = in_layout(layout, _read([source], [source], names), [source], "the shards")
    if not np.isfinite(draws.values).all():
        raise InputError(f"{source} has values that are not finite. Give draws from a proper prior.")
    kept = columns.layout.columns(names)
    return _unconstrain(draws, source, columns.bounds.select(kept), np.searchsorted(kept, columns.free))


def in_layout(layout: Layout, sets: list[Draws], labels: list[str], owner: str) -> list[Draws]:
    template = Draws(layout, np.zeros((1, layout.size)), (1,))
    return match_draws([template, *sets], [owner, *labels])[1:]


def _read(sources: Sequence[Any], labels: list[str], variables: list[str] | None) -> list[Draws]:
    sets = [
        read_draws(source, label=label, variables=variables)
        for source, label in zip(sources, labels, strict=True)
    ]
    for index, (draws, label) in enumerate(zip(sets, labels, strict=True)):
        if len(draws) < _FEWEST_DRAWS:
            raise InputError(
                f"{label} has {len(draws)} draws, too few to describe a posterior. Sample it longer."
            )
        for earlier, earlier_label in zip(sets[:index], labels, strict=False):
            if np.array_equal(draws.values[-2:], earlier.values[-2:]) and np.array_equal(
                draws.values, earlier.values
            ):
                raise InputError(f"{earlier_label} and {label} hold the same draws. Give each shard once.")
    for source, label in zip(sources, labels, strict=True):
        for held in _shards_combined_in(source):
            for draws, other in zip(sets, labels, strict=True):
                names = [name for name in held.layout.names if name in draws.layout.names]
                if names and np.array_equal(held.select(names).values, draws.select(names).values):
                    raise InputError(
                        f"{label} already holds {other}, which would count twice. Leave one out."
                    )
    return sets


def _shards_combined_in(source: Any) -> list[Draws]:
    """If it is the folder of an earlier `combine`."""
    try:
        folder = Path(path_of(source) or "\0")
        return read_folder(folder).shards if read_json(folder / RECORD).get("command") == "combine" else []
    except ValueError:  # it is some other file, or no file
        return []


def _with_log_densities(sets: list[Draws]) -> list[Draws]:
    """A variable that is named as one, and falls away from the mean as one does, is no parameter."""
    layout = sets[0].layout
    for name in [name for name in layout.names if name.lower() in _LOG_DENSITIES and layout[name].size == 1]:
        others = [other for other in layout.names if other != name]
        values = [draws.select([name]).values[:, 0] for draws in sets]
        if others and abs(radial_trend(sets[0].select(others).values, values[0])) > _CLEAR_TREND:
            pairs = zip(sets, values, strict=True)
            return [replace(draws.select(others), stats={"lp": own, **draws.stats}) for draws, own in pairs]
    return sets


def _mergeable(sets: list[Draws], labels: list[str]) -> list[Draws]:
    """Without the variables that no continuous distribution can stand for."""
    left_out: dict[str, list[str]] = {}
    layout = sets[0].layout
    for name, span in layout.spans.items():
        parts = [draws.values[:, span] for draws in sets]
        for part, draws, label in zip(parts, sets, labels, strict=True):
            if not np.isfinite(part).all():
                row, column = np.argwhere(~np.isfinite(part))[0]
                raise InputError(
                    f"{label}, {draws.place(row)}: {draws.layout.spellings[span.start + column]} is "
                    f"{part[row, column]}. Name the variables to merge with --vars, leaving this one out."
                )
        differs = np.ptp(np.vstack(parts), axis=0) > 0
        if differs.any() and all(np.array_equal(part, np.round(part)) for part in parts):
            left_out.setdefault("integer-valued", []).append(name)
        elif (differs & np.all([np.ptp(part, axis=0) == 0 for part in parts], axis=0)).any():
            left_out.setdefault("fixed within each shard, but not the same in all", []).append(name)
    for why, names in left_out.items():
        warn(f"Left out {listing(f'`{name}`' for name in names)}: {why}.")
    kept = [name for name in layout.names if not any(name in names for names in left_out.values())]
    if not kept:
        raise InputError(
            f"{labels[0]} has no continuous variable to merge. Give draws of real-valued parameters."
        )
    return [draws.select(kept) for draws in sets]


def _bounds(layout: Layout, settings: CombineSettings) -> Bounds:
    bounds = Bounds.none(layout.size)
    asked = dict.fromkeys(settings.positive or (), (0.0, np.inf)) | (settings.bounds or {})
    named = _columns_named(layout, set(asked))
    for name, (lower, upper) in asked.items():
        if name not in named:
            raise InputError(f"There is no variable `{name}` to bound. {suggestion(name, layout.names)}")
        if not lower < upper:
            raise InputError(f"The bounds of `{name}` are {lower:g} and {upper:g}. Give the lower one first.")
        bounds.lower[named[name]] = lower
        bounds.upper[named[name]] = upper
    return bounds


def _columns_named(layout: Layout, asked: set[str]) -> dict[str, int | slice]:
    """An element goes by its label in the result, or else by its name in the first shard."""
    own, labels = ({name: i for i, name in enumerate(names)} for names in (layout.spellings, layout.labels))
    for name in sorted(asked & own.keys() & labels.keys()):
        if own[name] != labels[name]:
            warn(
                f"The result counts from zero, so the bound on `{name}` goes to the shards' column "
                f"`{layout.spellings[labels[name]]}`. For their `{name}`, write `{layout.labels[own[name]]}`."
            )
    return {**own, **labels, **layout.spans}


def _unconstrain(draws: Draws, label: str, bounds: Bounds, free: Any) -> Array:
    if (outside := ~bounds.contain(draws.values)).any():
        row, column = np.argwhere(outside)[0]
        raise InputError(
            f"{label}, {draws.place(row)}: {draws.layout.spellings[column]} is "
            f"{draws.values[row, column]:g}, outside its bounds of {bounds.lower[column]:g} and "
            f"{bounds.upper[column]:g}. Correct --positive or --bounds."
        )
    points = bounds.select(free).unconstrain(draws.values[:, free])
    # A draw that was rounded onto its bound goes to the most extreme of the others.
    finite = np.where(np.isfinite(points), points, np.nan)
    if np.isnan(finite).all(0).any():
        stuck = draws.layout.spellings[free[np.isnan(finite).all(0).argmax()]]
        raise InputError(f"{label}: every draw of {stuck} is on its bound. Save the draws with more digits.")
    return np.clip(points, np.nanmin(finite, axis=0), np.nanmax(finite, axis=0))
