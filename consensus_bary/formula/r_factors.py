"""R's functions that make and read factors. A factor is a categorical Series.

As in R, a value matches a level by its text, so 3, 3.0 and "3" are one level.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import listing, suggestion
from consensus_bary.formula.dates import BadValue
from consensus_bary.formula.functions import kind_of

# A model has no column for a level without rows, but as_numeric() counts it. This attribute lists them all.
LISTED = "listed levels"
_MOST_DIGITS = 12
_MOST_INTERVALS = 100_000


def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False, _state: Any = None
) -> pd.Series:
    column = _column(x)
    state = {} if _state is None else _state
    if levels is None and labels is None:
        return _as_factor(*_coded(column), ordered)
    levels = state.setdefault("levels", _texts(_coded(column)[1])) if levels is None else _listed(levels)
    if len(set(_texts(levels))) < len(levels):
        raise BadValue("lists a level twice. List each once.")
    return _labelled(_places(column, levels), levels, labels, ordered)


def relevel(x: Any, ref: Any, *, notes: list[str] | None, counts_empty: bool) -> pd.Series:
    """A number is a place among the levels. Only a table that comes with `notes` must show them all."""
    column = _column(x)
    codes, levels = _coded(column)
    names = _texts(levels)
    listed = column.attrs.get(LISTED) if counts_empty else None
    places = dict(enumerate(listed or names, start=1))
    first = places.get(int(ref)) if isinstance(ref, int | float) else as_text(ref)
    if first not in names and notes is not None:
        cure = f"Name one in quotes. {suggestion(str(ref), names)}"
        if first in places.values():
            raise BadValue(f"has no row of the level {first!r}, so that cannot be the reference. {cure}")
        raise BadValue(f"has no level {ref!r} to be the reference. {cure}")
    if notes is not None and as_text(ref) != first and as_text(ref) in names:
        notes.append(
            f"in relevel(), ref={ref} is a place among the levels, so the reference is {first!r}. For the "
            f'level of that name, write ref="{ref}".'
        )
    moved = _as_factor(codes, levels).cat.reorder_categories(
        sorted(levels, key=lambda v: as_text(v) != first)
    )
    if listed:
        moved.attrs[LISTED] = sorted(listed, key=lambda name: name != first)
    return moved


def interaction(*columns: Any, sep: str = ".", drop: bool = True) -> pd.Series:
    """The first factor varies fastest. Combinations without rows are dropped, as a model would drop them."""
    parts = [_coded(_column(column)) for column in columns]
    cells, codes = np.unique(np.column_stack([own for own, _ in parts[::-1]]), axis=0, return_inverse=True)
    codes = codes.ravel()
    names = [_texts(levels) for _, levels in parts]
    if (is_missing := cells.min(axis=1)[codes] < 0).any():
        raise BadValue("has a part that is missing. Give every row a level.", int(is_missing.argmax()))
    labels = [sep.join(own[code] for own, code in zip(names, cell[::-1], strict=True)) for cell in cells]
    if len(set(labels)) < len(labels):
        raise BadValue(f"gives two combinations one name, as their levels hold {sep!r}. Choose another sep=.")
    return _as_factor(codes, labels)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: Any = None,
) -> Any:
    column = _column(x)
    state = {} if _state is None else _state
    if kind_of(column) not in "biuf":
        raise BadValue("cuts what is not numbers. Correct it.")
    values = column.to_numpy(float)
    if (np.ravel(breaks)[0] if np.size(breaks) == 1 else np.size(breaks)) > _MOST_INTERVALS:
        raise BadValue(f"would make over {_MOST_INTERVALS:,} intervals. Give fewer breaks.")
    if np.size(breaks) == 1:
        breaks = state.setdefault("breaks", _even_breaks(values, int(np.ravel(breaks)[0])))
    breaks = np.sort(np.asarray(breaks, float))
    if not (breaks[:-1] < breaks[1:]).all():
        raise BadValue(f"has the breaks {listing(_texts(breaks))}, which are not distinct. Give fewer.")
    codes = np.searchsorted(breaks, values, side="left" if right else "right") - 1
    is_at_open_end = values == breaks[0 if right else -1]
    if include_lowest:
        codes[is_at_open_end] = 0 if right else len(breaks) - 2
    if (is_outside := (codes < 0) | (codes > len(breaks) - 2)).any():
        row = int(is_outside.argmax())
        cure = "Add include.lowest=TRUE." if is_at_open_end[row] else "Give breaks that reach it, or Inf."
        raise BadValue(f"has no interval for {values[row]:g}. {cure}", row)
    if labels is False:
        return pd.Series(codes + 1)
    return _labelled(codes, _intervals(breaks, right, include_lowest, dig_lab), labels, ordered_result)


def as_numeric(x: Any, *, notes: list[str] | None, _state: Any = None) -> pd.Series:
    """Of a factor, each level's place from 1."""
    column = _column(x)
    state = {} if _state is None else _state
    if "levels" in state or isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.attrs.get(LISTED) or state.setdefault("levels", _texts(_coded(column)[1]))
        if notes is not None and LISTED not in column.attrs:
            notes.append(
                f"as a number, a factor is 1, 2 and so on for its levels {listing(map(repr, levels))}. If "
                "the labels are the numbers, write as.numeric(as.character(...))."
            )
        return pd.Series(_places(column, levels) + 1)
    if kind_of(column) in "mM":
        raise BadValue('is of dates or durations. Name the unit, as in I((day - "2021-01-01").dt.days).')
    numbers = pd.to_numeric(column, errors="coerce")
    if (is_text := numbers.isna() & column.notna()).any():
        row = int(is_text.argmax())
        cure = "To number the levels of text from 1, write as.numeric(factor(..., levels=c(...)))."
        raise BadValue(f"is given {column[row]!r}, which is not a number. {cure}", row)
    return numbers.astype(int) if kind_of(numbers) == "b" else numbers


def as_character(x: Any) -> pd.Series:
    codes, found = pd.factorize(_column(x))
    return pd.Series(np.array([*_texts(found), None], object)[codes])


def is_element(x: Any, table: Any) -> pd.Series:
    """R's x %in% table."""
    column = _column(x)
    wanted = _column(table)
    if kind_of(column) in "biuf" and kind_of(wanted) in "biuf":
        return pd.Series(np.isin(column, wanted))
    return as_character(column).isin(_texts(wanted))


def as_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else f"{value:.15g}"
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def _texts(values: Any) -> list[str]:
    return list(map(as_text, values))


def _column(values: Any) -> pd.Series:
    values = getattr(values, "__wrapped__", values)  # of C()
    return values if isinstance(values, pd.Series) else pd.Series(values)


def _listed(values: Any) -> list[Any]:
    return _column(values).tolist()


def _coded(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the levels that have rows. They are sorted, or in a factor's own order."""
    codes, levels = pd.factorize(column + 0.0 if kind_of(column) == "f" else column, sort=True)  # -0 is 0
    return codes, levels.tolist()


def _places(column: pd.Series, levels: list[Any]) -> np.ndarray:
    texts = as_character(column)
    places = pd.Index(_texts(levels), dtype=object).get_indexer(pd.Index(texts))
    if (places < 0).any():
        row = int(places.argmin())
        raise BadValue(
            f"has no level {texts[row]!r}, but only {listing(map(repr, _texts(levels)))}. List every level, "
            "spelt as it is in the table, or leave out those rows.",
            row,
        )
    return places


def _as_factor(codes: np.ndarray, levels: list[Any], ordered: bool = False) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), ordered))


def _labelled(codes: np.ndarray, levels: list[Any], labels: Any, ordered: bool) -> pd.Series:
    """Levels that get the same label are merged."""
    labels = levels if labels is None else _listed(labels)
    if len(labels) != len(levels):
        raise BadValue(f"has {len(labels)} labels for {len(levels)} levels. Give one for each.")
    merged, distinct = pd.factorize(pd.Series(labels))
    column = _as_factor(merged[codes], distinct.tolist(), ordered).cat.remove_unused_categories()
    column.attrs[LISTED] = _texts(distinct)
    return column


def _even_breaks(values: np.ndarray, intervals: int) -> np.ndarray:
    if intervals < 2:
        raise BadValue("needs at least 2 intervals, or a list of breaks such as c(0, 5, 10).")
    breaks = np.linspace(values.min(), values.max(), intervals + 1)
    breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(values) / 1000
    return breaks


def _intervals(breaks: np.ndarray, right: bool, include_lowest: bool, fewest_digits: int) -> list[str]:
    for digits in range(fewest_digits, max(fewest_digits, _MOST_DIGITS) + 1):
        ends = [f"{end + 0:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{number}" for number in range(1, len(breaks))]
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if include_lowest:
        at = 0 if right else -1
        names[at] = f"[{names[at][1:-1]}]"
    return names
