"""A new table's columns and labels as the training table had them, whatever kind of file each came from."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, listing
from consensus_bary.core.numerics import Indices
from consensus_bary.models.regression.formula.dates import BadValue, as_dates, is_text
from consensus_bary.models.regression.formula.evaluation import place

_DROPPED_BITS = 32  # of a double's 52, since readers of text differ in the last few
_CACHED_ROWS = 30_000


def plain_label(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    is_exact = isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 2**63)
    return value if is_exact else str(value)


def level_places(values: pd.Series, levels: Sequence[Any]) -> Indices:
    """Where each value is among the levels, or −1. It matches by its text, or else by what that means."""
    codes, found = pd.factorize(values)
    by_text = {str(level): index for index, level in enumerate(levels)}
    places = np.array([by_text.get(str(value), -1) for value in found] + [-1], np.intp)
    if len(unmatched := np.flatnonzero(places[:-1] < 0)):
        by_meaning: dict[str, int] = {}
        for index, key in enumerate(map(meaning, levels)):
            by_meaning[key] = -1 if key in by_meaning else index
        places[unmatched] = [by_meaning.get(meaning(value), -1) for value in found[unmatched]]
    return places[codes]


def meaning(label: Any) -> str:
    """The same for 7, 7.0 and "007", and for a date with or without its midnight."""
    text = str(label).removesuffix(" 00:00:00")
    if re.fullmatch(r"-?[0-9]{1,25}(\.[0-9]*)?", text):
        return f"{Decimal(text).normalize():f}"
    return text.lower() if text.lower() in ("true", "false") else text


def as_levels(values: pd.Series, levels: list[Any], name: str, table: pd.DataFrame, source: str) -> pd.Series:
    places = level_places(values, levels)
    if (is_new := (places < 0) & values.notna().to_numpy()).any():
        raise InputError(
            f"{place(table, int(is_new.argmax()), source)}: {name} is "
            f"{listing(map(repr, values[is_new].drop_duplicates().tolist()))}, which the model was not "
            f"fitted to. It knows {listing(map(repr, levels))}. Correct or leave out those rows."
        )
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(levels, dtype=object)), values.index)


def column_kind(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = list(map(plain_label, column.cat.categories))
        return {"kind": "ordered", "levels": order} if column.cat.ordered else {"kind": "labels"}
    if column.dtype.kind == "M":
        return {"kind": "dates", "zone": column.dt.tz and str(column.dt.tz)}
    return {"kind": "numbers" if column.dtype.kind in "biuf" else "text" if is_text(column) else "labels"}


def as_kind(table: pd.DataFrame, name: str, kind: dict[str, Any], source: str) -> pd.Series:
    """A comparison with a value of another type would be false in silence."""
    column = table[name]
    if kind["kind"] == "ordered":
        return as_levels(column, kind["levels"], f"`{name}`", table, source).cat.as_ordered()
    if kind["kind"] != "labels" and isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if kind["kind"] == "text" and not is_text(column):
        return column.map({value: meaning(value) for value in column.unique()}).astype(str)
    if kind["kind"] == "dates" and is_text(column):
        try:
            return as_dates(column.reset_index(drop=True), kind["zone"]).set_axis(column.index)
        except BadValue as error:
            raise InputError(f"{place(table, error.row or 0, source)}: `{name}` {error}") from None
    if kind["kind"] in ("numbers", "dates") and column_kind(column)["kind"] != kind["kind"]:
        raise InputError(
            f"{source}: `{name}` held {kind['kind']} when the model was fitted, and here it has "
            f"{plain_label(column.iloc[0])!r}. Correct the column."
        )
    return column


def fingerprint(table: pd.DataFrame) -> int:
    """Of complete rows in any order. Those of a table's parts add up, modulo 2⁶⁴."""
    rows = np.zeros(len(table), np.uint64)
    for name in sorted(table):
        rows += _bits(table[name])
        for block in np.array_split(rows, 1 + len(rows) // _CACHED_ROWS):
            block[:] = pd.util.hash_array(block)
    return int(rows.sum())


def _bits(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.infer_objects().dtype)
    if column.dtype.kind in "biuf":
        bits = (column.to_numpy(float) + 0.0).view(np.uint64)
        bits += 2 ** (_DROPPED_BITS - 1)
        return np.right_shift(bits, _DROPPED_BITS, out=bits)
    if column.dtype.kind in "mM":
        return pd.util.hash_pandas_object(column.dt.as_unit("us"), index=False).to_numpy()
    codes, found = pd.factorize(column)
    return pd.util.hash_array(np.array(list(map(meaning, found)), object))[codes]
