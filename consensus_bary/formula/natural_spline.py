"""The basis of natural cubic splines that ns() gives in R's package splines."""

from typing import Any

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform

from consensus_bary.core.numerics import Array
from consensus_bary.formula.dates import BadValue
from consensus_bary.formula.functions import kind_of


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Cubic B-splines, combined so that they have no curvature at the boundary knots, and straight beyond."""
    from scipy.interpolate import BSpline

    if kind_of(x) not in "biuf" or np.ndim(x) != 1:
        raise BadValue("needs one column of numbers. Correct it.")
    x = np.asarray(x, float)
    if knots is not None and Boundary_knots is not None:
        every = _all_knots(x, 0, knots, Boundary_knots)
    elif (every := _state.get("knots")) is None:
        every = _state["knots"] = _all_knots(x, int(df or 1) - 1 - intercept, knots, Boundary_knots)
    ends = every[[0, -1]]
    padded = np.pad(every, 3, mode="edge")
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, int(not intercept) :], 3)
    inside = np.clip(x, *ends)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    # A zero's sign would choose the reflection in the QR decomposition.
    uncurved = np.linalg.qr(splines(ends, nu=2).T + 0.0, mode="complete").Q[:, 2:]
    columns = dict(enumerate((basis @ uncurved).T, start=1))
    return FactorValues(columns, kind="numerical", spans_intercept=intercept, drop_field=1, encoded=False)


def _all_knots(x: Array, count: int, knots: Any, boundary: Any) -> Array:
    """Without `knots`, so many lie at even quantiles of the values within the boundary."""
    low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
    if knots is None:
        knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, max(count, 0) + 2)[1:-1])
    return with_boundary(knots, low, high)


def with_boundary(knots: Any, low: float, high: float) -> Array:
    """All the knots in order, from the lower boundary to the upper."""
    every = np.r_[low, np.sort(np.ravel(knots)), high].astype(float)
    if every[1] <= low or every[-2] >= high:
        raise BadValue(
            f"has a knot that is not strictly between {low:g} and {high:g}. Lower df, or give knots=."
        )
    return every
