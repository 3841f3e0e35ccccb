"""What the algebra of formulas would drop in silence: it reads x^2 as x, 1/x as x, and a - b as a."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from formulaic.parser.types import ASTNode, Factor, Term, Token

from consensus_bary.core import InputError
from consensus_bary.core.limits import MAX_DESIGN_COLUMNS

# Terms may repeat or be removed later, so an operator may make more of them than a model may have.
_MOST_TERMS = 10 * MAX_DESIGN_COLUMNS
_MOST_PRODUCTS = 1_000_000  # that formulaic may go through for one power


def lost_terms(
    tree: Any, context: dict[str, Any], outcome: Factor, offsets: list[Factor], text: str
) -> list[str]:
    """A note for each part that has no effect. Raises if the model cannot be the one that was meant."""
    notes = [f"{f.expr} is there {n} times, and counts once." for f, n in Counter(offsets).items() if n > 1]
    idle: list[Term] = []
    for node in _inner_first(tree):
        if node.operator.symbol in ("+", "~", "."):
            continue
        sides = [list(side.to_terms(context=context)) for side in node.args]
        if (
            fault := _offset_fault(node, sides, offsets)
            or _arithmetic_fault(node, sides)
            or _size_fault(node, sides)
        ):
            raise InputError(f"The formula {text!r} {fault}")
        if node.operator.symbol == "-":
            idle += [term for term in sides[-1] if len(sides) == 1 or term not in sides[0]]
    for term in idle:
        if term.degree and term != Term([outcome]):
            notes.append(
                f"`- {term}` has no effect, as there is no such term to remove. For a difference, write "
                f"I(a - {term})."
            )
        elif str(term) == "1" and term in list(tree.to_terms(context=context)):
            notes.append("the intercept is kept, as a `0` or `- 1` within a term does not remove it.")
        elif not term.degree and str(term) != "1":
            notes.append(f"`- {term}` has no effect. To subtract a number, write I(a - {term}).")
    return notes


def _inner_first(node: Any) -> Iterator[ASTNode]:
    if isinstance(node, ASTNode):
        before = 1 if node.operator.symbol in ("^", "**") else 2  # x^(1/2) is at fault as a whole
        yield from (inner for side in node.args[:before] for inner in _inner_first(side))
        yield node
        yield from (inner for side in node.args[before:] for inner in _inner_first(side))


def _offset_fault(node: ASTNode, sides: list[list[Term]], offsets: list[Factor]) -> str | None:
    is_minus = node.operator.symbol == "-"
    factors = [f for side in sides[-1 if is_minus else 0 :] for term in side for f in term.factors]
    if not (found := [factor.expr for factor in factors if factor in offsets]):
        return None
    if is_minus:
        return f"removes {found[0]}. To subtract it, write + offset(-{found[0].removeprefix('offset')})."
    return (
        f"has {found[0]} in an interaction or a product. An offset stands alone: add it with +, and put any "
        "arithmetic inside it."
    )


def _arithmetic_fault(node: ASTNode, sides: list[list[Term]]) -> str | None:
    symbol = node.operator.symbol.replace("^", "**")
    if symbol == "-":
        return None
    left, right = sides
    if symbol == "in":
        is_value = not right or any(not term.degree or str(term).startswith("c(") for term in right)
        cure = "To test a column's values, put it in I(), as in I(g %in% c(1, 2))."
        return f"has %in% outside I(), where it nests one term in another. {cure}" if is_value else None
    has_number = any(isinstance(side, Token) and side.kind is Token.Kind.VALUE for side in node.args)
    if symbol == "**":
        is_lost = len(left) == 1 and _typed(node.args[0]) != "." and _typed(node.args[1]) != "1"
    elif len(left) == len(right) == 1 and set(right[0].factors) <= set(left[0].factors):
        is_lost = True
    else:
        is_lost = not left or not right or (has_number and symbol != ":")
    if not is_lost:
        return None
    code = symbol.join(map(_typed, node.args))
    return (
        f"has {code}, which outside I() combines terms and is not arithmetic. For arithmetic, write "
        f"I({code.replace(':', '*')})."
    )


def _size_fault(node: ASTNode, sides: list[list[Term]]) -> str | None:
    """It is found before the operator is applied, which could take hours."""
    symbol = node.operator.symbol
    count = len(sides[0])
    if symbol in ("^", "**") and (exponent := _typed(node.args[1])).isdecimal():
        power = min(int(exponent), MAX_DESIGN_COLUMNS)
        terms = sum(math.comb(count, order) for order in range(1, power + 1))
        is_large = terms > _MOST_TERMS or count**power > _MOST_PRODUCTS
    else:
        is_large = symbol in ("*", ":") and count * len(sides[1]) > _MOST_TERMS
    if not is_large:
        return None
    return (
        f"has too many interactions to work out. A model may have {MAX_DESIGN_COLUMNS:,} columns. Keep the "
        "lower orders, as in (a + b + c)^2."
    )


def _typed(node: Any) -> str:
    if isinstance(node, Token):
        return f"`{node}`" if node.kind is Token.Kind.NAME and not node.token.isidentifier() else node.token
    parts = [_typed(side) for side in node.args]
    symbol = node.operator.symbol
    return f"({f' {symbol} '.join(parts)})" if len(parts) == 2 else symbol + "".join(parts)
