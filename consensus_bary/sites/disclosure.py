"""A site's guard against sums over very few rows, which come close to being those rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, counted, listing
from consensus_bary.core.numerics import Array
from consensus_bary.formula.design.levels import levels_of
from consensus_bary.formula.parse import ModelFormula, tree_of
from consensus_bary.formula.pooled_state import argument_values, moment_parts
from consensus_bary.formula.response import counts_of
from consensus_bary.formula.spelling import columns_in
from consensus_bary.formula.values import offset_values, outcome_column

FEWEST_ROWS = 5


def small_parts(
    formula: ModelFormula, table: pd.DataFrame, source: str, columns: dict[str, Array]
) -> list[str]:
    """Clauses on the site, the levels and the `columns` that would give sums over too few rows."""
    weights = counts_of(formula.weights, "Weights", table, source) if formula.weights else np.ones(len(table))
    if weights.sum() < FEWEST_ROWS:
        return [f"the site has {counted(int(weights.sum()), 'row')}"]
    parts = moment_parts(formula).values()
    columns = columns | {part.argument: argument_values(part, table, source) for part in parts}
    columns |= {offset.expr: offset_values(offset, table, source, None) for offset in formula.offsets}
    # Rare events are what a study is for. An outcome made of several columns could pick a row by one of them.
    censoring = formula.censoring.factors if formula.censoring else []
    for side in filter(None, (formula.outcome, formula.failures, formula.trials, *censoring)):
        if len(columns_in(tree_of(side, formula.columns))) > 1:
            columns[side.expr] = pd.factorize(outcome_column(side, table, source, None))[0].astype(float)
    found = list(_small_levels(formula, table, source, weights))
    singled = ((name, _singled_out(values, weights)) for name, values in columns.items())
    return found or [f"{name} singles out {counted(count, 'row')}" for name, count in singled if count]


def _small_levels(formula: ModelFormula, table: pd.DataFrame, source: str, weights: Array) -> Iterator[str]:
    """Of each term's factors together, since an interaction has a sum for each of their combinations."""
    levels = {factor: found for factor in formula.factors if (found := levels_of(factor, table, source))}
    for factors in dict.fromkeys(tuple(f for f in term.factors if f in levels) for term in formula.terms):
        if not factors:
            continue
        cells, places = np.unique([levels[factor][1] for factor in factors], axis=1, return_inverse=True)
        for cell, count in zip(cells.T, np.bincount(places.ravel(), weights), strict=True):
            if count < FEWEST_ROWS:
                names = (
                    f"{f.expr} is {levels[f][0].present[k]!r}" for f, k in zip(factors, cell, strict=True)
                )
                yield f"{listing(names)} in {counted(int(count), 'row')}"


def _singled_out(values: Array, weights: Array) -> int:
    """How many rows stand apart from one value that the others share, if those are too few. Otherwise 0."""
    is_apart = values != np.partition(values, len(values) // 2)[len(values) // 2]
    apart, alike = weights[is_apart].sum(), weights[~is_apart].sum()
    if apart and np.ptp(values[is_apart]) == 0:
        apart, alike = sorted((apart, alike))
    return int(apart) if apart < FEWEST_ROWS and apart <= alike else 0


def refusal(parts: list[str], source: str) -> InputError:
    return InputError(
        f"{source}: {listing(parts, 5)}. Sums over fewer than {FEWEST_ROWS} rows can reveal them, so nothing "
        "was written. Ask the coordinator to merge such levels, or give --allow-small to answer all the same."
    )
