"""A logical term is a factor with the levels False and True, as in R, even where the rows show only one."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor

from consensus_bary.core import InputError
from consensus_bary.formula.evaluation import unwrapped
from consensus_bary.formula.values import value_at


def as_logical(factor: Factor, values: Any, table: pd.DataFrame, source: str) -> np.ndarray:
    """New rows may give a logical term as 0 and 1."""
    numbers = np.asarray(unwrapped(values), float)
    if (is_other := ~np.isin(numbers, (0, 1))).any():
        row = int(is_other.argmax())
        raise InputError(
            f"{value_at(factor, f'{numbers[row]:g}', table, row, source)}, and the model was fitted to true "
            "and false. Give one of those, or 1 or 0."
        )
    return numbers == 1


def as_two_levels(values: Any) -> FactorValues:
    """The logical values as a factor that formulaic can code."""
    numbers = np.asarray(values, float)
    return FactorValues(numbers, kind="categorical", spans_intercept=True, encoder=_columns)


def _columns(values: FactorValues, reduced_rank: bool, **_: Any) -> FactorValues:
    """The contrast of True with False is named as the term is. A column for each level has its level too."""
    is_true = unwrapped(values)
    if reduced_rank:
        return FactorValues({"True": is_true}, kind="categorical", format="{name}")
    return FactorValues({"False": 1 - is_true, "True": is_true}, kind="categorical")
