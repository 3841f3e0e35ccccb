"""Whether each row of a term depends on that row alone.

This is read from the code, since trying it on some rows proves nothing of the rest. What is not known to
work row by row is taken to look across rows.
"""

import ast

import numpy as np

from consensus_bary.formula.functions import OPERATORS
from consensus_bary.formula.spelling import column_of, columns_in

RECALL = "__recall__"  # in a frozen term, it gives what was learnt from the training rows
# Any argument of these may be a column.
_IN_EVERY_ARGUMENT = {
    *("I", "offset", "log", "log2", "log10", "log1p", "exp", "exp2", "exp10", "sqrt", "sin", "cos"),
    *("abs", "pow", "round", "np.where", "np.select", "np.clip", "np.round", "np.around", "np.isclose"),
    *(f"np.{name}" for name, f in vars(np).items() if isinstance(f, np.ufunc) and f.signature is None),
    *("ifelse", "pmin", "pmax", "interaction", "as_character", "floor", "ceiling", "sign", "tan", "tanh"),
    *("expm1", "plogis", "qlogis", "trend"),
    *(".abs", ".round", ".clip", ".between", ".where", ".mask", ".isna", ".notna", ".astype", ".to_numpy"),
    *(".add", ".sub", ".mul", ".div", ".floordiv", ".mod", ".pow", ".eq", ".ne", ".lt", ".le", ".gt", ".ge"),
}
# The other arguments of these apply to all rows at once, so they must be constants.
_IN_FIRST_ARGUMENT = {
    *("C", "hashed", "np.isin", "np.digitize", "np.interp", "np.asarray", "np.array", "np.nan_to_num"),
    *("np.float64", "np.int64", ".isin", ".map", ".replace", ".fillna"),
    *("relevel", "is_element", "as_numeric", "as_integer"),
}
_ACROSS_ROWS_OF_TEXT_OR_DATES = {"cat", "get_dummies", "extractall", "freq", "unit"}


def is_row_wise(node: ast.AST) -> bool:
    if not columns_in(node):
        return not any(isinstance(part, ast.Attribute) and part.attr == "random" for part in ast.walk(node))
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return type(op).__name__ in OPERATORS and is_row_wise(left) and is_row_wise(right)
        case ast.UnaryOp(_, inner) | ast.Attribute(inner, "values"):
            return is_row_wise(inner)
        case ast.Attribute(ast.Attribute(inner, "str" | "dt"), name):
            return name not in _ACROSS_ROWS_OF_TEXT_OR_DATES and is_row_wise(inner)
        case ast.Subscript(ast.Attribute(inner, "str"), part):
            return is_row_wise(inner) and not columns_in(part)
        case ast.Call():
            return column_of(node) is not None or _is_row_wise_call(node)
    return False


def _is_row_wise_call(call: ast.Call) -> bool:
    name = ast.unparse(call.func)
    arguments = [*call.args, *(option.value for option in call.keywords)]
    options = {option.arg: ast.unparse(option.value) for option in call.keywords}
    if isinstance(call.func, ast.Attribute) and columns_in(call.func):
        if is_row_wise(call.func):  # a method of text or of dates
            return not any(map(columns_in, arguments))
        name = f".{call.func.attr}"
        arguments = [call.func.value, *arguments]
    if name == "np.select":
        arguments = [item for part in arguments for item in getattr(part, "elts", [part])]
    if options.keys() & {"limit", "method"} or (name == "np.where" and len(arguments) == 1):
        return False  # these fill from neighbours, or give positions
    is_frozen = options.get("_state", "").startswith(RECALL)
    if is_frozen or name in _IN_FIRST_ARGUMENT or _is_written_out(name, call):
        return is_row_wise(arguments[0]) and not any(map(columns_in, arguments[1:]))
    return name in _IN_EVERY_ARGUMENT and all(map(is_row_wise, arguments))


def _is_written_out(name: str, call: ast.Call) -> bool:
    """Whether the arguments give all that the function would otherwise take from the rows."""

    def argument(position: int, keyword: str) -> ast.expr | None:
        named = (option.value for option in call.keywords if option.arg == keyword)
        return call.args[position] if position < len(call.args) else next(named, None)

    match name:
        case "poly":
            return getattr(argument(2, "raw"), "value", None) is True
        case "factor" | "as_factor" | "ordered":
            return bool(argument(1, "levels") or not argument(2, "labels"))
        case "cut":
            return not isinstance(argument(1, "breaks"), ast.Constant)
        case "ns":
            return bool(argument(2, "knots") and argument(4, "Boundary_knots"))
    return False
