"""A formula's predictors and offsets as numbers, and its groups. A value that cannot be fitted is named."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from consensus_bary.core import InputError, counted, listing
from consensus_bary.core.draws import Label
from consensus_bary.core.numerics import Array
from consensus_bary.formula.dates import elapsed_days
from consensus_bary.formula.evaluation import evaluate, is_logical, level_codes, place, unwrapped
from consensus_bary.formula.functions import as_real, kind_of
from consensus_bary.formula.parse import has_r_values, tree_of
from consensus_bary.formula.spelling import columns_in
from consensus_bary.readers.tables.labels import as_codes, has_codes

_LARGEST = 1e140  # so that sums of squares are finite
_ROWS_CURE = "Correct or remove those rows."


def predictor_values(factor: Factor, table: pd.DataFrame, source: str, notes: list[str] | None) -> Any:
    values = evaluate(factor, table, source, notes)
    plain = unwrapped(values)
    columns = list(plain.values()) if isinstance(plain, dict) else [plain]
    if any(np.shape(column)[:1] != (len(table),) for column in columns):
        raise InputError(f"{source}: {factor.expr} must be one value per row. Correct the formula.")
    if (codes := level_codes(values)) is not None:
        if (codes < 0).any():
            row = int(codes.argmin())
            raise InputError(
                f"{value_at(factor, 'missing', table, row, source)}. Give every row a level in that term."
            )
        return values
    refuse_dates(factor, plain, source, f"For a level each, write C({as_operand(factor)}). ")
    for column in columns:
        check_numbers(factor, np.asarray(column, float), table, source)
    if is_logical(values) and has_r_values(factor):
        return values
    # formulaic multiplies the factors of an interaction in their own type.
    return as_real(values) if values is plain else values


def offset_values(factor: Factor, table: pd.DataFrame, source: str, notes: list[str] | None) -> Array:
    values = unwrapped(evaluate(factor, table, source, notes))
    values = as_codes(values) if has_codes(values) else values
    refuse_dates(factor, values, source)
    try:
        numbers = np.broadcast_to(np.asarray(values, float), len(table))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source}: {factor.expr} must be one number per row ({error}). Correct the formula."
        ) from None
    check_numbers(factor, numbers, table, source, "Remove those rows from the table.")
    return numbers


def outcome_column(factor: Factor, table: pd.DataFrame, source: str, notes: list[str] | None) -> pd.Series:
    values = unwrapped(evaluate(factor, table, source, notes))
    if np.shape(values) != (len(table),):
        raise InputError(
            f"{source}: the outcome {factor.expr} must be one value per row. Correct the formula."
        )
    refuse_dates(factor, values, source)
    return pd.Series(values)


def group_values(factor: Factor, table: pd.DataFrame, source: str) -> pd.Series:
    """Ids of any type."""
    values = unwrapped(evaluate(factor, table, source))
    if np.shape(values) != (len(table),):
        raise InputError(f"{source}: the groups {factor.expr} must be one id per row. Correct the formula.")
    ids = pd.Series(values).reset_index(drop=True)
    if ids.isna().any():
        raise InputError(
            f"{value_at(factor, 'missing', table, ids.isna().argmax(), source)}. Give every row a group."
        )
    return ids


def argument_values(factor: Factor, table: pd.DataFrame, source: str) -> pd.Series:
    """Return a column that a component is given: numbers, dates, or a factor with a categorical type."""
    values = evaluate(factor, table, source)
    if np.shape(unwrapped(values)) != (len(table),):
        raise InputError(f"{source}: {factor.expr} must be one value per row. Correct the formula.")
    column = pd.Series(unwrapped(values)).reset_index(drop=True)
    if kind_of(column) in "iuf":
        check_numbers(factor, column.to_numpy(float), table, source)
    elif column.isna().any():
        raise InputError(
            f"{value_at(factor, 'missing', table, column.isna().argmax(), source)}. {_ROWS_CURE}"
        )
    return column.astype("category") if is_logical(values) or level_codes(values) is not None else column


def as_labels(values: pd.Index) -> tuple[Label, ...]:
    """Numbers or text, which any file can hold. A missing id makes the others floats, which is undone."""
    values = pd.Index(values.tolist())
    if values.dtype.kind == "f" and ((values == np.round(values)) & (np.abs(values) < 2**63)).all():
        values = values.astype(np.int64)
    return tuple((values if values.dtype.kind in "if" else values.astype(str)).tolist())


def check_numbers(
    factor: Factor, values: Array, table: pd.DataFrame, source: str, cure: str = _ROWS_CURE
) -> None:
    if (bad := ~(np.abs(values) < _LARGEST)).any():
        where = np.argwhere(bad)
        value = values[tuple(where[0])]
        rows = counted(len(np.unique(where[:, 0])), "row")
        fault = "too large" if np.isfinite(value) else "not finite"
        raise InputError(
            f"{value_at(factor, value, table, where[0, 0], source)}. It is {fault} in {rows} in all. {cure}"
        )


def value_at(factor: Factor, value: Any, table: pd.DataFrame, row: int, source: str, role: str = "") -> str:
    is_code = factor.eval_method is Factor.EvalMethod.PYTHON
    names = columns_in(tree_of(factor, list(table))) if is_code else []
    causes = listing(f"`{name}` is {table[name].iloc[row]}" for name in names)
    return f"{place(table, row, source)}: {role}{factor.expr} is {value}{causes and f', as {causes}'}"


def as_operand(factor: Factor) -> str:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
    call = re.fullmatch(r"(?:I|offset)(\([^()]*\))", factor.expr)
    return call[1] if call else f"({factor.expr})"


def refuse_dates(factor: Factor, values: Any, source: str, other_cure: str = "") -> None:
    if kind_of(values) in "mM":
        raise InputError(
            f"{source}: {factor.expr} holds {'dates' if kind_of(values) == 'M' else 'durations'}, not "
            f"numbers. {other_cure}For elapsed days, write {elapsed_days(as_operand(factor), values)}."
        )
