"""Which columns a formula takes as labels, and how its code meets them."""

import ast
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from consensus_bary.models.regression.formula.dates import is_text
from consensus_bary.models.regression.formula.parse import ModelFormula, tree_of
from consensus_bary.models.regression.formula.spelling import column_of
from consensus_bary.readers.tables.labels import AlsoLabels, Labels, as_codes, has_codes, level_places

_FACTOR_FUNCTIONS = {"C", "factor", "as.factor", "as_factor", "relevel", "interaction"}
_EQUALITIES = {"eq", "ne", "isin"}
_ON_CODES_FIRST = {"where", "ifelse", "cut"}  # text among their other arguments is for the result
_ON_NAMES = {*_FACTOR_FUNCTIONS, "hashed", "groupby"}


def marked_columns(formula: ModelFormula) -> list[str]:
    """The formula's columns, with those that serve as labels marked for the reader."""
    groups = [factor for term in formula.group_terms for factor in term.groups]
    trees = [tree_of(factor, formula.columns) for factor in formula.all_factors]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    as_labels = Counter(column_of(tree_of(factor, formula.columns)) for factor in groups)
    as_labels.update(name for node in nodes for name in factor_arguments(node))
    compared = Counter(map(_compared_with_constants, nodes))
    uses = Counter(map(column_of, nodes))

    def marked(name: str) -> str:
        if not as_labels[name]:
            return name
        return Labels(name) if uses[name] == as_labels[name] + compared[name] else AlsoLabels(name)

    return list(map(marked, formula.columns))


def factor_arguments(node: ast.AST) -> Iterator[str]:
    """The bare columns that this call makes a factor of, as C(g) does."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _FACTOR_FUNCTIONS:
        arguments = node.args if ast.unparse(node.func) == "interaction" else node.args[:1]
        yield from (name for name in map(column_of, arguments) if name is not None)


def _compared_with_constants(node: ast.AST) -> str | None:
    """The g of g == "a", which serves for labels as well as for numbers."""
    match node:
        case ast.Compare(column, [ast.Eq() | ast.NotEq()], [ast.Constant()]):
            return column_of(column)
        case ast.Call(ast.Attribute(column, "isin"), [ast.List(items)]):
            return column_of(column) if all(isinstance(item, ast.Constant) for item in items) else None
    return None


def as_levels_of(column: pd.Series, constants: list[Any]) -> list[Any]:
    """Each as the level that it names, if any: 2 for "02", "2" for 2, or a code for its value label."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return constants
    levels = column.cat.categories.tolist()
    places = [level_places(pd.Series([constant], dtype=object), levels)[0] for constant in constants]
    return [
        constant if place < 0 else levels[place] for constant, place in zip(constants, places, strict=True)
    ]


def with_labels_read(name: str, values: list[Any]) -> list[Any]:
    """The arguments of a function. Value labels count as their codes, unless they meet text."""
    if name in _ON_CODES_FIRST and values and has_codes(values[0]):
        values = [as_codes(values[0]), *values[1:]]
    if any(map(has_codes, values)) and name not in _ON_NAMES and not any(map(_is_wording, values)):
        return [as_codes(value) if has_codes(value) else value for value in values]
    match values:
        case [pd.Series() as column, str() | int() | float() as constant] if name in _EQUALITIES:
            return [column, *as_levels_of(column, [constant])]
        case [pd.Series() as column, list() as constants] if name in _EQUALITIES:
            return [column, as_levels_of(column, constants)]
    return values


def _is_wording(value: Any) -> bool:
    if isinstance(value, list | tuple | set | dict):
        return any(map(_is_wording, value))
    return value is str or is_text(value)
