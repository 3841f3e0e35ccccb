"""From the values of a formula's factors to columns of numbers."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from consensus_bary.core import InputError
from consensus_bary.core.limits import MAX_DESIGN_COLUMNS, MAX_VALUES, check_limit
from consensus_bary.core.numerics import Array
from consensus_bary.formula.design.logicals import as_two_levels
from consensus_bary.formula.evaluation import is_logical, level_codes, unwrapped
from consensus_bary.formula.parse import variable_factors
from consensus_bary.formula.values import check_numbers


def settle_columns(
    terms: SimpleFormula, values: dict[str, Any], table: pd.DataFrame, source: str, notes: list[str]
) -> tuple[ModelSpec, Array]:
    """The coding of a table that shows every level, and that table's columns."""
    _check_width(terms, values, len(table), source)
    spec, columns = code_columns(blank_spec(terms), values, table, source)
    if not spec.column_names:
        raise InputError(f"{source}: the terms {terms} make no column to fit. Add an intercept.")
    for term, indices in spec.term_indices.items():
        if not indices:
            notes.append(f"{term} is left out: it has a factor of one level, or repeats other terms.")
    return spec, columns


def blank_spec(terms: SimpleFormula) -> ModelSpec:
    """It takes each factor's levels from the first values that it codes."""
    looked_up = SimpleFormula([Term(map(_looked_up, term.factors)) for term in terms])
    # A frame keeps each column in one piece. Interleaving them would take longer than all the coding.
    return ModelSpec(looked_up, output="pandas", na_action="ignore")


def code_columns(
    spec: ModelSpec, values: dict[str, Any], table: pd.DataFrame, source: str
) -> tuple[ModelSpec, Array]:
    values = {name: as_two_levels(own) if is_logical(own) else own for name, own in values.items()}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            matrix: Any = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(len(table))), context=values)
    except (FormulaicError, LookupError, TypeError, ValueError) as error:
        terms = spec.formula
        raise InputError(f"{source}: the terms {terms} cannot be coded ({error}). Correct them.") from None
    columns = np.asarray(matrix, float)
    if columns.shape[1] < len(matrix.model_spec.column_names):  # A frame holds one column of each name.
        return code_columns(matrix.model_spec.update(output="numpy"), values, table, source)
    for name, column in zip(matrix.model_spec.column_names, columns.T, strict=True):
        if ":" in name:  # a product can overflow where its factors did not
            check_numbers(Factor(name, eval_method="lookup"), column, table, source)
    return matrix.model_spec, columns


def _looked_up(factor: Factor) -> Factor:
    """formulaic only codes the factors into columns. It finds their values under their own text."""
    is_number = factor.eval_method is Factor.EvalMethod.LITERAL
    return factor if is_number else Factor(factor.expr, eval_method="lookup")


def _check_width(terms: SimpleFormula, values: dict[str, Any], rows: int, source: str) -> None:
    widths = {factor: _width(values[factor.expr]) for factor in variable_factors(terms)}
    present = {frozenset(variable_factors([term])) for term in terms}

    def width(factor: Factor, term: Term) -> int:
        """A logical takes a second column only where the model lacks the term without it."""
        if factor in widths and is_logical(values[factor.expr]):
            return 1 if frozenset(variable_factors([term])) - {factor} in present else 2
        return widths.get(factor, 1)

    sizes = {term: math.prod(width(factor, term) for factor in term.factors) for term in terms}
    widest = max(sizes, key=sizes.__getitem__)
    cure = (
        f"The widest term, {widest}, makes about {sizes[widest]:,}. If it is an identifier, leave it out or "
        "make it a group term, as in (1 | id); if it is a factor, merge levels."
    )
    check_limit(sum(sizes.values()), MAX_DESIGN_COLUMNS, f"{source}: design columns", cure)
    cure = "Save the table as a folder of Parquet files, which the workers read in parts."
    check_limit(sum(sizes.values()) * rows, MAX_VALUES, f"{source}: values in the design matrix", cure)


def _width(values: Any) -> int:
    if (codes := level_codes(values)) is not None:
        return int(codes.max()) + 1
    values = unwrapped(values)
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
