"""Dates in a formula. Text counts as a date only with the year first: 01/07/2021 has two readings."""

from typing import Any

import pandas as pd

from consensus_bary.formula.functions import kind_of

ORDERINGS = {"lt", "le", "gt", "ge", "between", "less", "less_equal", "greater", "greater_equal"}
_ANY_DATE = r"\s*(\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}|[^\W\d]{3,9}\.? \d{1,2},? \d{4})"
_YEAR_FIRST = r"\d{4}([-/.]|$)"


class BadValue(ValueError):
    """What is wrong with a value, and the cure. `row` counts from zero; None if it is in the formula."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


def is_text(values: Any) -> bool:
    is_column = isinstance(values, pd.Series) and not isinstance(values.dtype, pd.CategoricalDtype)
    return isinstance(values, str) or (is_column and pd.api.types.is_string_dtype(values))


def has_dates(text: Any) -> bool:
    """Whether some of the text is written as a date, in any order of day, month and year."""
    return bool(_distinct(text).str.match(_ANY_DATE).any())


def with_dates_read(name: str, values: list[Any]) -> list[Any]:
    """The arguments of a function, with text as dates where it is compared or subtracted as such."""
    times = [value for value in values if kind_of(value) == "M"]
    if not (name in {*ORDERINGS, "sub"} or (times and name in ("eq", "ne"))):
        return values
    if not times and not any(has_dates(v) for v in values if is_text(v)):
        return values
    zone = getattr(times[0].dtype, "tz", None) if times else None
    return [as_dates(value, zone) if is_text(value) else value for value in values]


def elapsed_days(term: str, values: Any) -> str:
    """The term that makes numbers of dates or durations."""
    if kind_of(values) == "M":
        term = f'({term} - "{pd.Series(values).min():%Y-%m-%d}")'
    return f"I({term}.dt.total_seconds() / 86400)"


def as_times(values: Any) -> pd.Series:
    """Return a column of times as numbers, or as dates."""
    column = pd.Series(values).reset_index(drop=True)
    if kind_of(column) in "iufM":
        return column
    if kind_of(column) != "O" or not (text := column.astype(str)).str.match(r"\s*\d.*[-/. ]").all():
        raise BadValue("needs times that are numbers or dates. Write dates as 2021-07-31.")
    return as_dates(text, None)


def trend(values: Any) -> pd.Series:
    """Return times as numbers. Dates become the days since 1970."""
    times = as_times(values)
    if kind_of(times) != "M":
        return times
    return (times - pd.Timestamp(0, tz=times.dt.tz)) / pd.Timedelta(days=1)


def _distinct(text: Any) -> pd.Series:
    return pd.Series(text).drop_duplicates()


def as_dates(text: Any, zone: Any) -> Any:
    cells = _distinct(text)
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    if (bad := dates.isna() | ~cells.str.match(_YEAR_FIRST)).any():
        raise BadValue(
            f"takes {cells[bad].iloc[0]!r} as a date, but it is not an ISO date. Write dates as 2021-07-31, "
            "in the formula and in the table.",
            None if isinstance(text, str) else int(cells.index[bad][0]),
        )
    if zone and cells.str.contains(r":\d\d(?:\.\d+)? ?[-+Z]").all():
        dates = dates.dt.tz_convert(zone)
    else:
        dates = dates.dt.tz_localize(None).dt.tz_localize(zone)
    return dates.iloc[0] if isinstance(text, str) else text.map(dates.set_axis(pd.Index(cells)))
