"""What a formula makes of a table before the incomplete rows are dropped."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.formula.dates import has_dates, is_text

# Dates and durations have no infinity. These stand for it, and fit every unit of time that pandas has.
_OPEN_DATE = "2262-01-01"
_OPEN_DURATION = pd.Timedelta(days=100_000)


@dataclass(frozen=True)
class RowRules:
    weights: str | None = None  # a row of weight zero is no part of the data
    open_ends: tuple[str, ...] = ()  # columns in which a blank means that an interval has no such end
    ends: tuple[tuple[str, ...], ...] = ()  # the columns of each end. A row with neither end is incomplete.

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table[~table[self.weights].isin([0]).to_numpy()] if self.weights else table
        has_one = np.any([table[list(end)].notna().all(axis=1) for end in self.ends], axis=0)
        for name in self.open_ends:
            if (is_open := table[name].isna().to_numpy() & has_one).any():
                table = table.assign(**{name: _opened(table[name], is_open)})
        return table


def is_left_open(column: pd.Series) -> np.ndarray:
    """The rows in which `RowRules` filled a blank."""
    if is_text(column):  # Dates that were made text again have a time of day after them.
        return column.str.startswith(_OPEN_DATE).to_numpy(bool)
    return column.isin([_open_end(column)]).to_numpy(bool)


def _opened(column: pd.Series, is_open: np.ndarray) -> pd.Series:
    if column.dtype.kind in "mM" or (is_text(column) and (column.isna().all() or has_dates(column))):
        return column.mask(is_open, _open_end(column))
    is_numeric = column.dtype.kind in "iuf" or column.isna().all()
    return column.astype(float if is_numeric else object).mask(is_open, np.inf)


def _open_end(column: pd.Series) -> Any:
    if column.dtype.kind == "M":
        return pd.Timestamp(_OPEN_DATE, tz=column.dt.tz)
    if column.dtype.kind == "m":
        return _OPEN_DURATION
    return _OPEN_DATE if is_text(column) else np.inf
