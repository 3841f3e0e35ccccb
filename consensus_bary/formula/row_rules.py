"""What a formula makes of a table before the incomplete rows are dropped."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class RowRules:
    weights: str | None = None  # a row of weight zero is no part of the data
    open_ends: tuple[str, ...] = ()  # columns in which a blank means that an interval has no such end
    ends: tuple[str, ...] = ()  # the columns of both ends. A row with neither is incomplete.

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table[~table[self.weights].isin([0]).to_numpy()] if self.weights else table
        has_one = table[list(self.ends)].notna().any(axis=1).to_numpy()
        for name in self.open_ends:
            if (is_open := table[name].isna().to_numpy() & has_one).any():
                is_numeric = table[name].dtype.kind in "iuf" or table[name].isna().all()
                table = table.assign(
                    **{name: table[name].astype(float if is_numeric else object).mask(is_open, np.inf)}
                )
        return table
