"""What predictions, checks and cross-validation need from the table that a regression is fitted to."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.formula.design.row_record import RowRecord
from consensus_bary.formula.saved import syntax_of
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.rows import Rows

SAMPLE_SIZE = 10_000  # observations, for the predictive checks

_SPECIMEN_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class Training:
    encoding: Encoding
    record: RowRecord
    sample: Rows | None = None  # at random, one for each observation. None if the rows are elsewhere.
    parts: Callable[[], Iterable[tuple[pd.Index, Rows]]] = tuple  # all the rows, with their places
    specification: dict[str, Any] | None = None  # see regression/specification.py
    specimen: pd.DataFrame | None = None  # some of the rows as they were read, for the predictors' ranges

    @property
    def saved(self) -> dict[str, Any]:
        syntax = syntax_of(self.encoding.text)  # An update keeps the meaning of the earlier fit's formula.
        described = {"encoding": asdict(self.encoding), "syntax": syntax, "model": self.specification}
        return described | self.record.to_json()


def specimen_of(table: pd.DataFrame) -> pd.DataFrame:
    rows = np.random.default_rng(0).choice(len(table), min(len(table), _SPECIMEN_ROWS), replace=False)
    return table.iloc[np.sort(rows)]


def sample_rows(rows: Rows, total: float, rng: np.random.Generator) -> Rows:
    """These rows' share of a sample from `total` observations. One of weight 3 may come three times."""
    ends = np.arange(1, len(rows.y) + 1) if rows.weights is None else rows.weights.astype(np.int64).cumsum()
    size = int(min(SAMPLE_SIZE / total, 1) * ends[-1] + rng.random())
    return rows.take(np.searchsorted(ends, np.sort(rng.choice(ends[-1], size, replace=False)), side="right"))
