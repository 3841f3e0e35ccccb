"""R's functions, under the names that `spelling.as_python` gives them. None hides a column of its name."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from consensus_bary.formula import r_factors
from consensus_bary.formula.dates import BadValue, trend
from consensus_bary.formula.functions import kind_of
from consensus_bary.formula.natural_spline import ns

# These may learn levels, breaks or knots from all the rows, and take that back as `_state`.
WITH_STATE = {"factor", "as_factor", "ordered", "cut", "ns", "as_numeric", "as_integer"}
_LONGEST_SEQUENCE = 1_000_000


def r_functions(rows: int, notes: list[str] | None, counts_empty_levels: bool = True) -> dict[str, Any]:
    """For a table of so many rows. With `notes`, it must show every level."""
    as_numeric = functools.partial(r_factors.as_numeric, notes=notes)
    return {
        "factor": r_factors.factor,
        "as_factor": r_factors.factor,
        "ordered": functools.partial(r_factors.factor, ordered=True),
        "relevel": functools.partial(r_factors.relevel, notes=notes, counts_empty=counts_empty_levels),
        "interaction": r_factors.interaction,
        "cut": r_factors.cut,
        "as_numeric": as_numeric,
        "as_integer": lambda x, _state=None: np.trunc(as_numeric(x, _state=_state)),
        "as_character": r_factors.as_character,
        "is_element": r_factors.is_element,
        "ifelse": _ifelse,
        "pmin": lambda *values: functools.reduce(np.minimum, values),
        "pmax": lambda *values: functools.reduce(np.maximum, values),
        "ns": ns,
        "trend": trend,
        "c": _concatenated,
        "seq": _seq,
        "trials": lambda number: np.full(rows, number),
        "mean": lambda x: np.mean(x),
        "median": lambda x: np.median(x),
        "sd": lambda x: np.std(x, ddof=1),
        "var": lambda x: np.var(x, ddof=1),
        "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(x, probs),
        "ceiling": np.ceil,
        "plogis": expit,
        "qlogis": logit,
        **{name: getattr(np, name) for name in ("floor", "sign", "tan", "tanh", "expm1")},
    }


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    if kind_of(np.asarray(test)) not in "biuf":
        raise BadValue('needs a condition first, as in ifelse(g == "a", 1, 0).')
    if (is_unknown := np.isnan(np.asarray(test, float))).any():
        raise BadValue(
            "has a condition that is nan. Correct the value, or the term.", int(is_unknown.argmax())
        )
    yes, no = (pd.Series(np.ravel(side)).infer_objects() for side in (yes, no))
    if "O" in (kind_of(yes), kind_of(no)):
        yes = r_factors.as_character(yes)
        no = r_factors.as_character(no)
    return pd.Series(np.where(test, yes, no))


def _concatenated(*values: Any) -> list[str] | np.ndarray:
    items = [item for value in values for item in np.ravel(value).tolist()]
    if any(isinstance(item, str) for item in items):
        return list(map(r_factors.as_text, items))
    return np.array(items)


def _seq(start: Any, to: Any, by: Any = None, length_out: int | None = None) -> np.ndarray:
    if length_out is not None:
        _check_length(length_out)
        return np.linspace(start, to, length_out)
    by = (1 if start <= to else -1) if by is None else by
    if not (steps := (to - start) / by) >= 0:
        raise BadValue(f"cannot go from {start} to {to} by {by}. Correct it.")
    _check_length(steps)
    # R's allowance for rounding, without which seq(0, 0.3, 0.1) would stop at 0.2.
    return np.clip(start + by * np.arange(int(steps + 1e-10) + 1), min(start, to), max(start, to))


def _check_length(length: float) -> None:
    if length > _LONGEST_SEQUENCE:
        raise BadValue(
            f"has a sequence of over {_LONGEST_SEQUENCE:,} numbers. Shorten it, or compare with its ends."
        )


R_NAMES = frozenset(r_functions(0, None))
