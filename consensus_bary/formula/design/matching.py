"""A new table's columns and labels as the training table had them, whatever kind of file each came from."""

import contextlib
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, listing, warn
from consensus_bary.formula.dates import BadValue, as_dates, is_text
from consensus_bary.formula.evaluation import place
from consensus_bary.readers.tables.labels import (
    as_codes,
    has_codes,
    level_places,
    meaning,
    plain_number,
    warn_of_rounded_labels,
)

_DROPPED_BITS = 32  # of a double's 52, since readers of text differ in the last few
_CACHED_ROWS = 30_000


def plain_label(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    return value if isinstance(value, int) and -(2**63) <= value < 2**64 else str(value)


def as_known(column: pd.Series, known: list[Any], by_value: bool, source: str) -> pd.Series:
    """A factor with the labels that the model knows, and after them any new ones."""
    warn_of_rounded_labels(column, source)
    codes, distinct = pd.factorize(column)
    labels = distinct.tolist()
    places = level_places(pd.Series(distinct), known, by_value)
    if column.dtype.kind in "iuf":
        _warn_of_lost_spelling(column, labels, known, source)
    new = [label for label, place in zip(labels, places, strict=True) if place < 0]
    places[places < 0] = len(known) + np.arange(len(new))
    merged, levels = pd.factorize(pd.Index([*known, *new], dtype=object))
    return pd.Series(pd.Categorical.from_codes(merged[places][codes], levels), column.index)


def _warn_of_lost_spelling(column: pd.Series, numbers: list[Any], known: list[Any], source: str) -> None:
    padded = [label for label in known if type(label) is str and plain_number(label) is None]
    values = level_places(pd.Series(padded, dtype=object), numbers, by_value=True)
    if (values >= 0).any():
        first = int((values >= 0).argmax())
        warn(
            f"{source}: `{column.name}` holds numbers, and the model knows labels such as {padded[first]!r}, "
            f"which {numbers[values[first]]} may stand for. A number takes the label that is spelt like it, "
            "or else the only one of its value. Give the column as text to be sure."
        )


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
        levels = column.cat.categories
        kind: dict[str, Any] = {"kind": "ordered" if column.cat.ordered else "labels"}
        kind["levels"] = list(map(plain_label, levels))
        return kind | ({"codes": [level.code for level in levels]} if has_codes(column) else {})
    if column.dtype.kind == "M":
        return {"kind": "dates", "zone": column.dt.tz and str(column.dt.tz)}
    return {"kind": "numbers" if column.dtype.kind in "biuf" else "text" if is_text(column) else "labels"}


def as_kind(table: pd.DataFrame, name: str, kind: dict[str, Any], source: str) -> pd.Series:
    """A comparison with a value of another type would be false in silence."""
    column = table[name]
    if kind["kind"] == "ordered":
        return as_levels(column, kind["levels"], f"`{name}`", table, source).cat.as_ordered()
    if kind["kind"] == "numbers" and has_codes(column):
        return as_codes(column)
    if kind["kind"] != "labels" and isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.infer_objects().dtype)
        if kind["kind"] == "numbers" and is_text(column):
            with contextlib.suppress(ValueError):  # refused below
                column = pd.to_numeric(column)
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
    return int(row_hashes(table).sum())


def row_hashes(table: pd.DataFrame) -> np.ndarray:
    rows = np.zeros(len(table), np.uint64)
    for name in sorted(table):
        rows += _bits(table[name])
        for block in np.array_split(rows, 1 + len(rows) // _CACHED_ROWS):
            block[:] = pd.util.hash_array(block)
    return rows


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
    return pd.util.hash_array(np.array(list(map(_any_spelling, found)), object))[codes]


def _any_spelling(label: Any) -> str:
    """The same for 7, 7.0 and "007". Run folders hold fingerprints, so this must not change."""
    text = str(label).removesuffix(" 00:00:00")
    if re.fullmatch(r"-?[0-9]{1,25}(\.[0-9]*)?", text):
        return f"{Decimal(text).normalize():f}"
    return text.lower() if text.lower() in ("true", "false") else text
