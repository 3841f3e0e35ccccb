"""Text compared with numbers or logicals. As in R, those are compared by their text, so 2 == "2"."""

from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.formula.dates import BadValue, is_text
from consensus_bary.formula.r_factors import as_character, as_text

_EQUALITIES = {"eq", "ne", "equal", "not_equal", "isin", "is_element"}


def with_numbers_as_text(name: str, values: list[Any]) -> list[Any]:
    """The arguments of a function, both as text if it tests text and numbers for equality."""
    if name not in _EQUALITIES or len(values) != 2 or max(map(np.ndim, values)) > 1:
        return values
    sides = [pd.Series(list(value) if isinstance(value, set | range) else value) for value in values]
    numbers = [side for side in sides if side.dtype.kind in "biuf"]
    texts = [side for side in sides if is_text(side)]
    if not (numbers and texts):
        return values
    is_column = any(isinstance(value, pd.Series) and is_text(value) for value in values)
    _check_spelling(texts[0].drop_duplicates(), numbers[0], is_column)
    return [as_character(value) if np.ndim(value) else _constants_as_text(value) for value in values]


def _constants_as_text(value: Any) -> Any:
    return list(map(as_text, value)) if isinstance(value, set) else as_text(value)


def _check_spelling(texts: pd.Series, numbers: pd.Series, is_column: bool) -> None:
    """R finds "02" unequal to 2, and "true" to TRUE, which is never what was meant."""
    if numbers.dtype.kind == "b":
        values = texts.str.strip().str.lower().map({"true": True, "false": False, "1": True, "0": False})
    else:
        values = pd.to_numeric(texts, errors="coerce")
    matters = values.isin(numbers.unique()) if is_column else values.notna()
    for text, value in zip(texts[matters], values[matters], strict=True):
        if as_text(value) != text:
            raise BadValue(
                f"compares the text {text!r} with {'logicals' if numbers.dtype.kind == 'b' else 'numbers'}, "
                f"in which that value is spelt {as_text(value)}. Put quotes around a value for a column of "
                "text, and none for any other. To keep a column's spelling, write factor(g) %in% c(...)."
            )
