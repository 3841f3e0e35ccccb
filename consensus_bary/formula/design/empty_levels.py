"""relevel(g, ref=3) counts levels. R also counts those that have no complete row, which are dropped here."""

import ast
from collections.abc import Collection

from consensus_bary.core import InputError
from consensus_bary.formula.parse import ModelFormula, has_r_values, tree_of
from consensus_bary.formula.spelling import columns_in


def check_places(formula: ModelFormula, stored: Collection[str], lost: Collection[str], source: str) -> None:
    """Refuses a reference that is given by its place, where R could count other levels than these rows show.

    The columns in `stored` were stored as factors, and reading them dropped any empty level. Those in `lost`
    have levels only in incomplete rows.
    """
    for factor in filter(has_r_values, formula.all_factors):
        for call in ast.walk(tree_of(factor, formula.columns)):
            if not _is_by_place(call) or any(map(_lists_levels, ast.walk(call))):
                continue
            called = {ast.unparse(node.func) for node in ast.walk(call) if isinstance(node, ast.Call)}
            # R's factor() drops a stored factor's empty levels too.
            doubtful = {*lost} if "factor" in called else {*lost, *stored}
            if "interaction" in called or doubtful.intersection(columns_in(call)):
                raise InputError(
                    f"{source}: {factor.expr} gives its reference by its place among the levels, of which "
                    'some may have no complete row. Name it in quotes, as in ref="b".'
                )


def _is_by_place(node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Name("relevel"), arguments, options):
            references = [*arguments[1:], *(option.value for option in options if option.arg == "ref")]
            return any(not isinstance(getattr(one, "value", None), str) for one in references)
    return False


def _lists_levels(node: ast.AST) -> bool:
    """Such a factor knows its empty levels, and relevel() counts them."""
    match node:
        case ast.Call(ast.Name("cut")):
            return True
        case ast.Call(ast.Name("factor" | "as_factor" | "ordered"), arguments, options):
            return len(arguments) > 1 or any(option.arg == "levels" for option in options)
    return False
