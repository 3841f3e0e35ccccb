"""The rows of a user's Stan data: as --split and --size name them, or as the declarations show them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from consensus_bary.core import InputError, listing, suggestion
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Indices
from consensus_bary.core.settings import ModelSettings
from consensus_bary.models.stan.checks import UnshardableError
from consensus_bary.models.stan.model import POWER, StanData
from consensus_bary.models.stan.rewrite.rows import Rows, plausible_rows, rows_of, shape
from consensus_bary.models.stan.syntax.tree import Tree

RENUMBER = (
    "give every group a number of its own across the shards, and fit all the rows with `consensus-bary run`."
)


def find_rows(tree: Tree, data: StanData, settings: ModelSettings, source: str) -> list[Rows]:
    """The ways to cut the data that the options leave open, the one with most rows first."""
    split = settings.split or []
    size = settings.size
    for option, name in [("--size", size), *(("--split", name) for name in split)]:
        if name is not None and name not in data:
            cure = suggestion(name, list(data))
            raise InputError(
                f"{source} has no variable `{name}` that the model declares, but {option} names it. {cure}"
            )
    if size and not isinstance(data[size], int):
        raise InputError(f"{source}: `{size}` is not an integer. --size names the number of rows.")
    found = plausible_rows(tree, data)
    if POWER in tree.declared("data"):  # it runs as written, so its size must have a name
        found = [] if size and split else [rows for rows in found if rows.sizes[0] in data]
    if size:
        found = [rows for rows in found if size in rows.sizes] or [rows_of(tree, data, [size])]
    if split:
        fitting = [rows for rows in found if set(split) <= set(rows.axes)]
        found = [_only(split, rows, data, source) for rows in fitting or found[:1]]
    if not (found := [rows for rows in found if rows.axes]):
        raise UnshardableError(
            f"{source} has no rows to cut: no variable that the model uses has an axis of "
            f"{f'`{size}`' if size else 'two or more'} entries. Name the number of rows with --size.",
            "its data have no rows",
        )
    return found


def _only(split: Sequence[str], rows: Rows, data: StanData, source: str) -> Rows:
    axes = {name: rows.axes.get(name, 0) for name in split}
    for name, axis in axes.items():
        if (lengths := shape(data[name])[axis:])[:1] != (rows.count,):
            found = f"has length {lengths[0]:,}" if lengths else "is not an array"
            raise InputError(
                f"{source}: `{name}` {found}, but `{rows.sizes[0]}` is {rows.count:,}. Every variable in "
                "--split must have one entry per row."
            )
    numbering = tuple(name for name in rows.numbering if name in split)
    return replace(rows, axes=axes, numbering=numbering, is_typed=True)


def levels_to_spread(data: StanData, rows: Rows) -> list[Indices]:
    """Level codes of the integer variables, any of which may be a group index or a rare outcome."""
    values = (data[name] for name in rows.axes)
    return [np.unique(v, return_inverse=True)[1] for v in values if v.ndim == 1 and v.dtype.kind == "i"]


def strata(data: StanData, rows: Rows, name: str) -> Indices:
    if name not in rows.axes or np.ndim(data[name]) != 1:
        raise InputError(f"--stratify {name}: name a variable that has one value per row.")
    return np.unique(data[name], return_inverse=True)[1]


def as_integers(value: Any) -> Any:
    """Whole numbers that were saved with a decimal point, as pandas and spreadsheets do. Others stay."""
    if not isinstance(value, float | np.ndarray) or np.asarray(value).dtype.kind != "f":
        return value
    if not np.all((np.abs(value) < 2**31) & (value == np.round(value))):
        return value
    return value.astype(np.int64) if isinstance(value, np.ndarray) else int(value)


def join_shard_data(
    parts: Sequence[Mapping[str, Any]], labels: Sequence[str], choices: Sequence[Rows]
) -> tuple[dict[str, Any], Rows, list[int]]:
    """One data set from each shard's own, its rows, and the shards' sizes. What differs is what was split."""
    differing = {name for name in parts[0] if len({digest(part[name]) for part in parts}) > 1}
    rows = min(choices, key=lambda rows: len(differing - {*rows.axes, *rows.sizes}))
    if stray := sorted(differing - {*rows.axes, *rows.sizes}):
        has_counts = any(isinstance(parts[0][name], int) for name in stray)
        raise InputError(
            f"{listing(labels, 3)} differ in {listing(stray)}. The shards' data must differ only in their "
            f"rows: {listing([*rows.sizes, *rows.axes])}. If those are wrong, give --split and --size."
            + (f" If each shard numbers its own groups: {RENUMBER}" if has_counts else "")
        )
    joined = {name: np.concatenate([part[name] for part in parts], axis) for name, axis in rows.axes.items()}
    name, axis = next(iter(rows.axes.items()))
    sizes = [part[name].shape[axis] for part in parts]
    whole = rows.cut({**parts[0], **joined}, np.arange(sum(sizes)))
    return {name: whole[name] for name in parts[0]}, replace(rows, count=sum(sizes)), sizes
