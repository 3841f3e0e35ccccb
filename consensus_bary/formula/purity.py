"""Whether a term only computes values. What is not listed here is taken to do more.

The types of values are not known, so a listed name must be harmless on every value that a term can make:
a column, an array, text, a date, a list, a dict or a listed function. None leads to a module, opens a file
other than a time zone's, or looks up an attribute that text names.
"""

import ast
import math

import numpy as np

from consensus_bary.formula.r_functions import R_NAMES


def _named(names: str, most_arguments: float = math.inf) -> dict[str, float]:
    return dict.fromkeys(names.split(), most_arguments)


# Each name, and how many arguments it may take by position. One more would be an array to write to.
_FUNCTIONS = {
    **_named("C I Q offset bs cc cr cs center scale standardize poly lag hashed"),
    **_named("Treatment Poly Sum Helmert Diff"),
    **_named("abs all any bool dict float int len list max min pow range round sorted str sum tuple zip"),
    **_named("set object slice log exp10"),
    **dict.fromkeys(R_NAMES, math.inf),
    **_named("log2 log10 log1p exp exp2 expm1 sqrt sin cos tan tanh floor ceiling sign plogis qlogis", 1),
}
_REDUCTIONS = "all any argmax argmin cumprod cumsum max mean median min prod std sum var"
_IN_MODULE = {
    "contr": _named("treatment SAS sum helmert diff poly custom"),
    "str": _named("lower upper title strip"),
    "np": {
        **{name: f.nin for name, f in vars(np).items() if isinstance(f, np.ufunc) and name[0] != "_"},
        **_named("pi e inf nan newaxis bool bool_ str_ int8 int16 int32 int64 float32 float64"),
        **_named("datetime64 timedelta64 array asarray arange linspace logspace geomspace ones zeros full"),
        **_named("ones_like zeros_like full_like where select isin isclose digitize searchsorted interp"),
        **_named("sort argsort unique diff roll repeat tile flip size shape average count_nonzero sinc"),
        **_named("column_stack hstack vstack polyval eye ravel transpose append"),
        **_named("nan_to_num fix", 1),
        **_named(f"{_REDUCTIONS} amax amin ptp nanmax nanmean nanmedian nanmin nanstd nansum nanvar", 2),
        **_named("round around dot concatenate stack", 2),
        **_named("clip quantile percentile nanquantile nanpercentile", 3),
    },
}
_ATTRIBUTES = {
    **_named(f"{_REDUCTIONS} round dot", 1),
    **_named("clip rolling", 2),
    **_named("abs add sub mul div truediv floordiv mod pow eq ne lt le gt ge between where mask isin"),
    **_named("isna notna isnull notnull fillna ffill bfill dropna map replace astype to_numpy tolist"),
    **_named("to_list item values index size shape iloc loc T reshape ravel get copy"),
    **_named("count nunique unique mode quantile rank skew kurt sem corr cov value_counts idxmax idxmin"),
    **_named("cummax cummin cumcount diff shift pct_change duplicated sort_values argsort factorize"),
    **_named("groupby ngroup first last expanding ewm"),
    **_named("cat codes categories ordered as_ordered reorder_categories rename_categories set_categories"),
    **_named(
        "str len lower upper title capitalize casefold strip lstrip rstrip startswith endswith contains"
    ),
    **_named("match fullmatch find rfind slice split rsplit partition extract zfill pad removeprefix"),
    **_named("removesuffix isalpha isalnum isdigit isnumeric islower isupper get_dummies"),
    **_named("dt year quarter month week day hour minute second microsecond date time weekday dayofweek"),
    **_named("day_of_week dayofyear day_of_year days_in_month daysinmonth day_name month_name isocalendar"),
    **_named("is_month_start is_month_end is_quarter_start is_quarter_end is_year_start is_year_end"),
    **_named("is_leap_year days seconds total_seconds floor ceil normalize strftime to_period"),
    **_named("tz_convert tz_localize"),
}
# Given text, these call the method of that name. So they are only ever called, and with a known argument.
_DISPATCHERS = {"agg", "aggregate", "apply", "transform"}
_DISPATCHED = {*_REDUCTIONS.split(), "count", "size", "nunique", "first", "last", "rank", "abs"}
_WRITING_OR_LOADING = {"out", "inplace", "overwrite_input", "copy", "engine", "win_type"}
_PLAIN_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice, ast.IfExp, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def impure_part(node: ast.AST) -> ast.AST | None:
    """Of a tree in which every column is Q("name"), the first part that is not known to be pure."""
    parts: list[ast.AST]
    match node:
        case ast.Call(ast.Attribute(owner, name), [function], []) if name in _DISPATCHERS:
            is_known = isinstance(function, ast.Constant) and function.value in _DISPATCHED
            is_listed = is_known or _is_function(function)
            parts = [owner]
        case ast.Call(function, arguments, options):
            is_listed = len(arguments) <= _most_arguments(function) and all(map(_is_plain, options))
            parts = [function, *arguments, *(option.value for option in options)]
        case ast.Name() | ast.Attribute(ast.Name("np" | "contr")):
            is_listed = _most_arguments(node) >= 0
            parts = []
        case ast.Attribute(owner):
            is_listed = _most_arguments(node) >= 0
            parts = [owner]
        case _:
            is_listed = isinstance(node, _PLAIN_SYNTAX)
            parts = list(ast.iter_child_nodes(node))
    return next(filter(None, map(impure_part, parts)), None if is_listed else node)


def _most_arguments(node: ast.AST) -> float:
    """Negative for what is not listed."""
    match node:
        case ast.Name(name):
            return _FUNCTIONS.get(name, -1)
        case ast.Attribute(ast.Name(module), name):
            return _IN_MODULE.get(module, {}).get(name, -1)
        case ast.Attribute(_, name):
            return _ATTRIBUTES.get(name, -1)
    return -1


def _is_function(node: ast.AST) -> bool:
    """A listed function, and not an attribute of a value, which could be text."""
    is_named = isinstance(node.value if isinstance(node, ast.Attribute) else node, ast.Name)
    return is_named and _most_arguments(node) >= 0


def _is_plain(option: ast.keyword) -> bool:
    return option.arg is not None and option.arg[0] != "_" and option.arg not in _WRITING_OR_LOADING
