"""The design matrix. Its columns are settled once, so that every shard has the same ones."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError

from consensus_bary.core.arrays import Array, Indices
from consensus_bary.core.errors import InputError
from consensus_bary.core.limits import MAX_DESIGN_COLUMNS, MAX_VALUES, check_limit
from consensus_bary.core.wording import counted
from consensus_bary.inputs.regression.families import Family
from consensus_bary.inputs.regression.formula import FUNCTIONS, ModelFormula, evaluate, level_codes


@dataclass(frozen=True, eq=False)
class Rows:
    x: Array
    y: Array
    offset: Array | None

    def take(self, rows: Indices | slice) -> "Rows":
        return Rows(self.x[rows], self.y[rows], None if self.offset is None else self.offset[rows])

    @classmethod
    def stack(cls, parts: list["Rows"]) -> "Rows":
        offsets = [part.offset for part in parts if part.offset is not None]
        x, y = np.vstack([part.x for part in parts]), np.concatenate([part.y for part in parts])
        return cls(x, y, np.concatenate(offsets) if offsets else None)


@dataclass(frozen=True)
class Design:
    formula: ModelFormula
    family: Family
    spec: ModelSpec

    @classmethod
    def settle(
        cls, formula: ModelFormula, family: Family, table: pd.DataFrame, source: str
    ) -> tuple["Design", Rows]:
        """The design of a table that shows every level, and that table's rows."""
        _check_width(formula, table, source)
        matrix = _materialise(
            formula.predictors.get_model_matrix, table, source, output="numpy", na_action="ignore"
        )
        design = cls(formula, family, matrix.model_spec)
        return design, design._with_outcome(np.asarray(matrix, float), table, source)

    @property
    def column_names(self) -> list[str]:
        return list(self.spec.column_names)

    @property
    def has_intercept(self) -> bool:
        return self.formula.predictors[0].degree == 0

    def rows(self, table: pd.DataFrame, source: str) -> Rows:
        x = _materialise(self.spec.get_model_matrix, table, source) if len(table) else []
        return self._with_outcome(
            np.asarray(x, float).reshape(len(table), len(self.column_names)), table, source
        )

    def _with_outcome(self, x: Array, table: pd.DataFrame, source: str) -> Rows:
        for name, column in zip(self.column_names, x.T, strict=True):
            _check_finite(name, column, table, source)
        offsets = [_offset(factor, table, source) for factor in self.formula.offsets]
        return Rows(x, self.outcome(table, source), np.sum(offsets, axis=0) if offsets else None)

    def outcome(self, table: pd.DataFrame, source: str) -> Array:
        name, values = self.formula.outcome.expr, evaluate(self.formula.outcome, table, source)
        values = getattr(values, "__wrapped__", values)
        if np.shape(values) != (len(table),):
            raise InputError(f"{source}: the outcome {name} must be one value per row. Correct the formula.")
        values = pd.Series(values)
        y = self.family.read_outcome(values)
        if np.isnan(y).any():
            row = int(np.isnan(y).argmax())
            raise InputError(
                f"{_place(table, row, source)}: the outcome {name} is {values.astype(str).iloc[row]}. The "
                f"family {self.family.name} takes {self.family.takes}. Correct the value, or choose another "
                "--family."
            )
        return y

    def levels_to_spread(self, table: pd.DataFrame, source: str) -> list[Indices]:
        """Level codes of the outcome (zero or not), then of each factor and two-valued predictor."""
        codes = [(self.outcome(table, source) > 0).astype(np.intp)] if self.family.link else []
        for factor in self.formula.factors:
            values = evaluate(factor, table, source)
            levels = level_codes(values)
            if levels is None and np.ndim(values) == 1 and len(np.unique(np.asarray(values)[:1000])) <= 2:
                levels = pd.factorize(np.asarray(values))[0]
            codes += [] if levels is None else [levels]
        return codes


def drop_incomplete(table: pd.DataFrame) -> tuple[pd.DataFrame, "pd.Series[int]"]:
    """The complete rows, indexed by their number among all rows, and the missing values per column."""
    missing = table.isna()
    complete = table.reset_index(drop=True)
    if missing.any(axis=None):
        complete = complete[~missing.any(axis=1).to_numpy()]
    for name in complete.select_dtypes("category"):
        complete = complete.assign(**{name: complete[name].cat.remove_unused_categories()})
    return complete, missing.sum()


def _materialise(build: Callable[..., Any], table: pd.DataFrame, source: str, **options: str) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return build(table, context=FUNCTIONS, **options)
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"{source}: the formula cannot be computed ({error}). Correct it.") from None


def _check_width(formula: ModelFormula, table: pd.DataFrame, source: str) -> None:
    widths = {factor: _width(evaluate(factor, table, source)) for factor in formula.factors}
    sizes = {term: math.prod(widths.get(factor, 1) for factor in term.factors) for term in formula.predictors}
    widest = max(sizes, key=sizes.__getitem__)
    cure = (
        f"The widest term, {widest}, makes about {sizes[widest]:,}. If it is an identifier, leave it out; "
        "if it is a factor, merge levels."
    )
    check_limit(sum(sizes.values()), MAX_DESIGN_COLUMNS, f"{source}: design columns", cure)
    cure = "Save the table as a folder of Parquet files, which the workers read in parts."
    check_limit(sum(sizes.values()) * len(table), MAX_VALUES, f"{source}: values in the design matrix", cure)


def _width(values: Any) -> int:
    if (codes := level_codes(values)) is not None:
        return int(codes.max()) + 1
    values = getattr(values, "__wrapped__", values)
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])


def _offset(factor: Any, table: pd.DataFrame, source: str) -> Array:
    try:
        values = np.broadcast_to(np.asarray(evaluate(factor, table, source), float), len(table))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{source}: {factor.expr} must be one number per row. Correct the formula."
        ) from None
    _check_finite(factor.expr, values, table, source)
    return values


def _check_finite(name: str, values: Array, table: pd.DataFrame, source: str) -> None:
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{_place(table, int(bad.argmax()), source)}: {name} is {values[bad.argmax()]}, and is not "
            f"finite in {counted(int(bad.sum()), 'row')} in all. Correct or remove those rows, or use "
            "another transform, such as log1p."
        )


def _place(table: pd.DataFrame, row: int, source: str) -> str:
    return f"{source}, data row {table.index[row] + 1:,}"
