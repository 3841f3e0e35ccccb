"""Draws saved with few digits miss exact constraints, such as a sum of one. Put them back on."""

from collections.abc import Callable, Mapping

import numpy as np

from consensus_bary.core.draws import Layout
from consensus_bary.core.numerics import Array


def _unit_rows(values: Array) -> Array:
    return values / np.linalg.norm(values, axis=-1, keepdims=True)


def _sum_to_one(values: Array, axis: int = -1) -> Array:
    return values / values.sum(axis, keepdims=True)


def _sum_to_zero(values: Array, axis: int = -1) -> Array:
    return values - values.mean(axis, keepdims=True)


_PROJECTIONS: dict[str, Callable[[Array], Array]] = {
    "simplex": _sum_to_one,
    "row_stochastic_matrix": _sum_to_one,
    "column_stochastic_matrix": lambda values: _sum_to_one(values, -2),
    "cholesky_factor_corr": _unit_rows,
    "sum_to_zero_vector": _sum_to_zero,
    "sum_to_zero_matrix": lambda values: _sum_to_zero(_sum_to_zero(values), -2),
}


def onto_constraints(values: Array, layout: Layout, types: Mapping[str, str]) -> Array:
    """Only as far as rounding explains."""
    repaired = values.copy()
    for variable in layout:
        if project := _PROJECTIONS.get(types.get(variable.name, "")):
            span = layout.spans[variable.name]
            repaired[:, span] = project(values[:, span].reshape(-1, *variable.shape)).reshape(len(values), -1)
    return np.where(np.isclose(repaired, values, rtol=1e-3, atol=1e-3), repaired, values)
