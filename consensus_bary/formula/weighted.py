"""Summaries and transforms of rows with frequency weights: what they give on the repeated rows.

No row is repeated, so memory does not grow with the weights.
"""

import ast
import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.formula.functions import FUNCTIONS, kind_of
from consensus_bary.formula.natural_spline import ns, with_boundary
from consensus_bary.formula.row_wise import is_row_wise
from consensus_bary.formula.spelling import columns_in


def _mean(weights: Array, x: Any) -> Any:
    if kind_of(x) in "mM":
        return x.min() + ((x - x.min()) * (weights / weights.sum())).sum()
    return np.average(np.asarray(x, float), axis=0, weights=weights)


def _variance(weights: Array, x: Any, *, ddof: float) -> Any:
    values = np.asarray(x, float)
    return weights @ (values - _mean(weights, values)) ** 2 / (weights.sum() - ddof)


def _sd(weights: Array, x: Any, *, ddof: float) -> Any:
    return np.sqrt(_variance(weights, x, ddof=ddof))


def _quantile(weights: Array, x: Any, q: Any = 0.5) -> Any:
    """Linear between the order statistics, which is the default of R, NumPy and pandas."""
    values = np.asarray(x) if kind_of(x) in "mM" else np.asarray(x, float)
    shares = np.asarray(q, float)
    if ((shares < 0) | (shares > 1)).any():
        raise ValueError("a quantile must be between 0 and 1")
    order = np.argsort(values)
    ends = weights[order].cumsum()
    position = shares * (ends[-1] - 1)
    below = values[order[np.searchsorted(ends, np.floor(position), side="right")]]
    above = values[order[np.searchsorted(ends, np.ceil(position), side="right")]]
    return below + (above - below) * (position % 1)


def _even_knots(weights: Array, x: Any, count: int, low: Any, high: Any) -> Array:
    values = np.asarray(x, float)
    is_inside = (values >= (-np.inf if low is None else low)) & (values <= (np.inf if high is None else high))
    return np.asarray(_quantile(weights[is_inside], values[is_inside], np.linspace(0, 1, count + 2)[1:-1]))


def _scale(
    weights: Array, x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _state: Any = None
) -> Any:
    state = {} if _state is None else _state
    state["ddof"] = ddof
    if center is True:
        state["center"] = _mean(weights, x)
    if scale is True:
        centred = FUNCTIONS["scale"](x, center, False, _state=dict(state))
        state["scale"] = np.sqrt(weights @ centred**2 / (weights.sum() - ddof))
    return FUNCTIONS["scale"](x, center, scale, _state=state)


def _standardize(
    weights: Array, x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, *, _state: Any = None
) -> Any:
    return _scale(weights, x, center, rescale, ddof, _state=_state)


def _poly(weights: Array, x: Any, degree: int = 1, raw: bool = False, *, _state: Any = None) -> Any:
    """formulaic's three-term recurrence, with weighted sums."""
    state = {} if _state is None else _state
    if not raw:
        values = np.asarray(x, float)
        before = np.zeros(len(values))
        now = np.ones(len(values))
        alpha = {}
        norms = {0: weights.sum()}
        for k in range(degree):
            alpha[k] = weights @ (values * now**2) / norms[k]
            following = (values - alpha[k]) * now - before * norms[k] / norms[max(k - 1, 0)]
            before = now
            now = following
            norms[k + 1] = weights @ now**2
        state |= {"alpha": alpha, "norms2": norms}
    return FUNCTIONS["poly"](x, degree, raw, _state=state)


def _ns(
    weights: Array,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: Any = None,
) -> Any:
    state = {} if _state is None else _state
    if knots is None and kind_of(x) in "biuf":
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        inner = _even_knots(weights, x, max(int(df or 1) - 1 - intercept, 0), low, high)
        state["knots"] = with_boundary(inner, low, high)
    return ns(x, df, knots, intercept, Boundary_knots, _state=state)


def _bs(
    weights: Array,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *others: Any,
    **options: Any,
) -> Any:
    if knots is None and df and df > degree + include_intercept:
        knots = _even_knots(weights, x, df - degree - include_intercept, lower_bound, upper_bound).tolist()
        df = None
    spline = FUNCTIONS["bs"]
    return spline(x, df, knots, degree, include_intercept, lower_bound, upper_bound, *others, **options)


def _cubic_spline(name: str, weights: Array, x: Any, *others: Any, _state: Any = None, **options: Any) -> Any:
    """Its knots go by the distinct values, so only constraints="center" depends on the weights."""
    state = {} if _state is None else _state
    spline = functools.partial(FUNCTIONS[name], x, *others, **options)
    columns = spline(_state=state)
    if not any(isinstance(value, str) and value == "center" for value in (*others, *options.values())):
        return columns
    free = spline(_state=state | {"constraints": None})
    state["constraints"] = np.array([[_mean(weights, column) for column in free.values()]])
    return spline(_state=state)


def _named(names: str, function: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    return dict.fromkeys(names.split(), function)


# By the name in a formula. A method's name starts with a dot.
_SUMMARIES = {
    **_named("mean .mean np.mean np.nanmean np.average", _mean),
    **_named("sd .std", functools.partial(_sd, ddof=1)),
    **_named("np.std np.nanstd", functools.partial(_sd, ddof=0)),
    **_named("var .var", functools.partial(_variance, ddof=1)),
    **_named("np.var np.nanvar", functools.partial(_variance, ddof=0)),
    **_named("median .median np.median np.nanmedian", functools.partial(_quantile, q=0.5)),
    **_named("quantile", lambda weights, x, probs=(0, 0.25, 0.5, 0.75, 1): _quantile(weights, x, probs)),
    **_named(".quantile np.quantile np.nanquantile", _quantile),
    **_named(
        "np.percentile np.nanpercentile", lambda weights, x, q: _quantile(weights, x, np.divide(q, 100))
    ),
    **_named("sum .sum np.sum np.nansum", lambda weights, x: weights @ np.asarray(x, float)),
    **_named("len .count np.size", lambda weights, _: weights.sum()),
}
_TRANSFORMS: dict[str, Callable[..., Any]] = {
    "scale": _scale,
    "center": functools.partial(_scale, scale=False),
    "standardize": _standardize,
    "poly": _poly,
    "ns": _ns,
    "bs": _bs,
    **{name: functools.partial(_cubic_spline, name) for name in ("cr", "cc", "cs")},
}
WEIGHTED = _SUMMARIES | _TRANSFORMS  # each takes the weights, and then the arguments of its namesake
# Repeating a row changes none of these.
_SUMMARIES_OF_DISTINCT = {
    *("min", "max", "any", "all", ".min", ".max", ".any", ".all", ".nunique"),
    *("np.min", "np.max", "np.amin", "np.amax", "np.nanmin", "np.nanmax", "np.ptp", "np.any", "np.all"),
}
_TRANSFORMS_OF_DISTINCT = {"cut", "factor", "as_factor", "ordered"}


def honours_weights(tree: ast.expr) -> bool:
    """Whether all that the term takes from the rows as a whole is what the repeated rows would give."""
    return is_row_wise(_WithoutKnownParts().visit(copy.deepcopy(tree)))


class _WithoutKnownParts(ast.NodeTransformer):
    """Puts a constant for each summary that is known here, and for each such transform its argument."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        arguments = [*node.args, *(option.value for option in node.keywords)]
        if isinstance(node.func, ast.Attribute) and columns_in(node.func):
            name = f".{node.func.attr}"
            arguments.insert(0, node.func.value)
        if not arguments or not is_row_wise(arguments[0]) or any(map(columns_in, arguments[1:])):
            return node
        if name in _SUMMARIES or name in _SUMMARIES_OF_DISTINCT:
            return ast.Constant(0)
        return arguments[0] if name in _TRANSFORMS or name in _TRANSFORMS_OF_DISTINCT else node
