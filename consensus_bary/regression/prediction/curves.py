"""The expected outcome along each predictor, with the others at typical values. The result goes into
metrics.json.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.prediction.fitted import Fitted, JointDraws
from consensus_bary.regression.prediction.grids import FEWEST_ROWS, inner_quantiles, round_grid
from consensus_bary.regression.prediction.predictions import expected_outcomes

_MOST_CURVES = 12
_MOST_LEVELS = 12
_POINTS = 25
_DRAWS = 1_000
_MOST_CLASSES = 6
_ENDS = (0.01, 0.99)  # of a predictor, as quantiles
_SHARED = 0.8  # of the rows, whose values must be shared for a numeric predictor to count as discrete


def conditional_curves(encoding: Encoding, table: pd.DataFrame, draws: JointDraws) -> list[dict[str, Any]]:
    """For the typical group, and for one trial. There are none if the formula cannot take new rows."""
    names = [name for name in encoding.columns_with_coefficients if table[name].dtype.kind not in "mM"]
    grids = {name: _grid(table[name], encoding.holds_labels(name)) for name in names[:_MOST_CURVES]}
    grids = {name: found for name, found in grids.items() if len(found[0]) > 1}
    if not grids:
        return []
    ends = np.cumsum([0, *(len(grid) for grid, _ in grids.values())])
    columns = {}
    for name in encoding.predictors("none"):
        typical = _typical(table[name], encoding.holds_labels(name))
        parts = [grid if name == other else typical.repeat(len(grid)) for other, (grid, _) in grids.items()]
        columns[name] = pd.concat(parts, ignore_index=True)
    try:
        rows = encoding.rows(pd.DataFrame(columns), "the typical rows", observed=False, groups="none")[0]
    except InputError:
        return []
    rows = replace(rows, trials=None if rows.trials is None else np.ones(len(rows.y)))
    fitted = Fitted(encoding, draws, min(len(draws), _DRAWS), groups="none")
    with np.errstate(all="ignore"):
        bands = np.quantile(
            expected_outcomes(fitted.family, rows, fitted.arguments(rows)), [0.05, 0.5, 0.95], axis=0
        )
    classes = [{"class": str(level)} for level in fitted.family.levels] if fitted.family.is_nominal else [{}]
    return [
        {"column": name, "values": grid.tolist() if is_curve else list(map(str, grid)), "is_curve": is_curve}
        | dict(zip(("lower", "median", "upper"), bands[:, first:last, number], strict=True))
        | own
        for (name, (grid, is_curve)), first, last in zip(grids.items(), ends, ends[1:], strict=False)
        for number, own in enumerate(classes[:_MOST_CLASSES])
    ][:_MOST_CURVES]


def _is_numeric(column: pd.Series, holds_labels: bool) -> bool:
    return column.dtype.kind in "iuf" and not holds_labels


def _shared_values(column: pd.Series) -> pd.Series:
    """Return the values that several rows have, commonest first."""
    codes = pd.factorize(column)[0]
    firsts, counts = np.unique(codes, return_index=True, return_counts=True)[1:]
    order = np.argsort(-counts, kind="stable")
    return column.iloc[firsts[order[counts[order] >= FEWEST_ROWS]]]


def _is_continuous(column: pd.Series, holds_labels: bool) -> bool:
    """Otherwise only values that rows have will do, since a term such as factor(2 * x) knows no others."""
    return _is_numeric(column, holds_labels) and column.isin(_shared_values(column)).mean() < _SHARED


def _typical(column: pd.Series, holds_labels: bool) -> pd.Series:
    """Return about the median, or the commonest level."""
    if _is_continuous(column, holds_labels):
        return pd.Series(inner_quantiles(column.to_numpy(float), [0.5]))
    if _is_numeric(column, holds_labels) or column.dtype.kind in "mM":
        return column.sort_values().iloc[[len(column) // 2]]
    codes = pd.factorize(column)[0]
    return column.iloc[[int(np.argmax(codes == np.bincount(codes).argmax()))]]


def _grid(column: pd.Series, holds_labels: bool) -> tuple[pd.Series, bool]:
    """Return round numbers, or values that several rows have; and whether a line may join them."""
    if _is_continuous(column, holds_labels):
        low, high = inner_quantiles(column.to_numpy(float), _ENDS)
        grid = round_grid(low, high, _POINTS)
        return pd.Series(grid[(low <= grid) & (grid <= high)]), True
    shared = _shared_values(column)
    if _is_numeric(column, holds_labels) and len(shared) > 2:
        places = np.unique(np.linspace(0, len(shared) - 1, _POINTS).round().astype(int))
        return shared.sort_values().iloc[places], True
    return shared.iloc[:_MOST_LEVELS].sort_values(), False
