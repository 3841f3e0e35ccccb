"""What a term took from the training rows as a whole, such as x.mean() or a spline's knots.

Each such part is remembered under its own text, as plain values. No code is kept but the formula.
"""

import ast
import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.formula.dates import BadValue
from consensus_bary.formula.functions import has_state
from consensus_bary.formula.r_functions import WITH_STATE
from consensus_bary.formula.row_wise import RECALL, is_row_wise
from consensus_bary.formula.spelling import columns_in

Learnt = dict[str, Any]
Compute = Callable[[ast.expr, Callable[[str], Any]], Any]  # a part's value, given what RECALL stands for
_MOST_VALUES = 1_000  # in a summary


def learn(node: ast.AST, compute: Compute, rows: int) -> Learnt:
    """The outermost parts that sum the rows up, and the states of transforms."""
    if _takes_nothing(node) or ".random" in (text := ast.unparse(node)):
        return {}
    learnt: Learnt = {}
    part: Any = copy.deepcopy(node)
    state: dict[str, Any] = {}
    with contextlib.suppress(Exception):  # it is no summary, or has no value on its own, as a slice has not
        if _is_transform(part):
            compute(_with_state(part, text), lambda _: state)
            if state or not is_row_wise(node):
                learnt[text] = _plain(state, None)
        elif not is_row_wise(node):
            return {text: _plain(compute(part, lambda _: None), rows)}
    for child in ast.iter_child_nodes(node):
        learnt |= learn(child, compute, rows)
    return learnt


def frozen(tree: ast.expr, learnt: Learnt) -> ast.expr:
    """The term with what was learnt put in. It must then work row by row."""
    tree = _Freezer(learnt).visit(tree)
    if not is_row_wise(tree):
        raise _looks_across_rows()
    return tree


def can_freeze(tree: ast.expr, learnt: Learnt) -> bool:
    try:
        frozen(tree, learnt)
    except BadValue:
        return False
    return True


def restored(value: Any) -> Any:
    match value:
        case {"array": values}:
            return np.array(restored(values))
        case {"pairs": pairs}:
            return {key: restored(item) for key, item in pairs}
        case {"infinite": sign}:
            return math.copysign(math.inf, sign)
        case {"time": text}:
            return pd.Timestamp(text)
        case {"duration": text}:
            return pd.Timedelta(text)
        case list():
            return list(map(restored, value))
    return value


def _plain(value: Any, rows: int | None) -> Any:
    """As JSON holds it. With `rows`, it must not be a value for each of them."""
    match value:
        case pd.Timestamp() | np.datetime64():
            return {"time": pd.Timestamp(value).isoformat()}
        case pd.Timedelta() | np.timedelta64():
            return {"duration": pd.Timedelta(value).isoformat()}
        case np.generic():
            return _plain(value.item(), rows)
        case None | int() | str():
            return value
        case float() if math.isfinite(value):
            return value
        case float() if math.isinf(value):
            return {"infinite": math.copysign(1, value)}
        case dict() if rows is None:
            return {"pairs": [[key, _plain(item, rows)] for key, item in value.items()]}
        case np.ndarray() if value.dtype.kind in "biufU" and rows != value.size <= _MOST_VALUES:
            return {"array": _plain(value.tolist(), rows)}
        case list() | tuple() if rows != len(value) <= _MOST_VALUES:
            return [_plain(item, rows) for item in value]
    raise TypeError


class _Freezer(ast.NodeTransformer):
    def __init__(self, learnt: Learnt) -> None:
        self._learnt = learnt

    def visit(self, node: Any) -> Any:
        if _takes_nothing(node):
            return node
        if (text := ast.unparse(node)) in self._learnt:
            return _with_state(self.generic_visit(node), text) if _is_transform(node) else _recalled(text)
        if not columns_in(self.generic_visit(node)) and isinstance(node, ast.Call):
            raise _looks_across_rows()  # as np.arange(len(x)) does
        return node


def _takes_nothing(node: ast.AST) -> bool:
    """as_numeric() works row by row, and yet it needs a factor's levels."""
    return is_row_wise(node) and not any(_is_transform(part) and columns_in(part) for part in ast.walk(node))


def _is_transform(node: ast.AST) -> bool:
    name = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
    return has_state(name) or name in WITH_STATE


def _with_state(call: Any, text: str) -> ast.Call:
    return ast.Call(call.func, call.args, [*call.keywords, ast.keyword("_state", _recalled(text))])


def _recalled(text: str) -> ast.Call:
    return ast.Call(ast.Name(RECALL, ast.Load()), [ast.Constant(text)], [])


def _looks_across_rows() -> BadValue:
    return BadValue(
        "looks across rows, or is not known to work row by row, so new rows cannot be encoded as the "
        "training rows were. Store it as a column of both tables, and run again."
    )
