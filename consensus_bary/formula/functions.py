"""The functions that a formula can call, and what operators and functions do with each type of column."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

_LARGEST_SAFE_INTEGER = 2.0**62
_COUNTING = {"add", "sub", "subtract", "neg", "negative"}  # on booleans, NumPy's are logical or undefined
_LOGICAL = {"and_", "or_", "invert"}


def as_real(values: Any) -> Any:
    return values.astype(float) if kind_of(values) in "biu" else values


def kind_of(values: Any) -> str:
    """NumPy's letter for the type of a column or an array. "O" for anything else."""
    is_array = isinstance(values, pd.Series | np.ndarray | np.generic)
    return values.dtype.kind if is_array else "O"


def in_real_numbers(function: Callable[..., Any], name: str, values: list[Any]) -> Any:
    """The function's value as in R. It stays an integer where that is right, as C(year // 10) is named so."""
    if name in _LOGICAL:
        return function(*(np.not_equal(value, 0) for value in values))
    if name in _COUNTING:
        values = [value.astype(np.int64) if kind_of(value) == "b" else value for value in values]
    if not any(kind_of(value) in "biu" for value in values):
        return function(*values)
    try:
        plain = function(*values)
    except (ArithmeticError, NotImplementedError, TypeError, ValueError):  # such as a negative power
        return function(*map(as_real, values))
    # NumPy takes the logarithm of a boolean in half precision.
    if kind_of(plain) in "iu" or (kind_of(plain) == "f" and plain.dtype.itemsize < 8):
        with contextlib.suppress(IndexError, TypeError, ValueError):  # it takes integers only
            real = function(*map(as_real, values))
            is_whole = np.all((np.abs(real) < _LARGEST_SAFE_INTEGER) & (real == np.round(real)))
            return plain if is_whole and kind_of(plain) != "f" else real
    return plain


def has_state(name: str) -> bool:
    """Whether the function learns from all the rows, as scale() does, and takes that back as `_state`."""
    return name != "Q" and hasattr(TRANSFORMS.get(name), "__is_stateful_transform__")


def _log(values: Any, base: Any = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _poly(values: Any, *arguments: Any, **options: Any) -> Any:
    return TRANSFORMS["poly"](as_real(values), *arguments, **options)


FUNCTIONS: dict[str, Any] = TRANSFORMS | {
    "offset": TRANSFORMS["I"],
    "log": _log,
    "poly": _poly,
    "exp10": lambda values: 10.0**values,  # formulaic's is the tenth power
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos")},
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "Invert": operator.invert,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
