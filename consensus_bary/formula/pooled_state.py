"""What a term would learn from all the sites' rows, such as the mean in scale(x), from each site's sums."""

import ast
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from numpy.polynomial import Polynomial

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array
from consensus_bary.formula.evaluation import evaluate, learn_from, unwrapped
from consensus_bary.formula.frozen import Learnt, can_freeze
from consensus_bary.formula.parse import ModelFormula, tree_of, weigh
from consensus_bary.formula.row_wise import is_row_wise
from consensus_bary.formula.spelling import columns_in
from consensus_bary.formula.values import check_numbers

SCALINGS = {"scale", "center", "standardize"}
_OF_TWO_MOMENTS = {*SCALINGS, "mean", "sd", "var", "np.mean", "np.std", "np.var"}
_METHODS = {"mean", "std", "var"}
_MOST_DEGREE = 6


class MomentPart(NamedTuple):
    """A part of a term that needs only the moments of its argument."""

    argument: str
    on_column_v: str  # the part, with a column v for that argument
    degree: int  # of poly(), or else 0

    @property
    def order(self) -> int:
        return max(2, 2 * self.degree)


def moment_parts(formula: ModelFormula) -> dict[str, MomentPart]:
    """Under the text by which a frozen term looks each one up."""
    trees = (tree_of(factor, formula.columns) for factor in formula.all_factors)
    return {text: part for tree in trees for text, part in _parts(tree)}


def _parts(node: ast.AST) -> Iterator[tuple[str, MomentPart]]:
    if isinstance(node, ast.Call) and not is_row_wise(node):
        name = ast.unparse(node.func)
        column = ast.Name("v", ast.Load())
        argument = None
        part = node
        degree = 0
        if isinstance(node.func, ast.Attribute) and node.func.attr in _METHODS and columns_in(node.func):
            argument = node.func.value
            part = ast.Call(ast.Attribute(column, node.func.attr, ast.Load()), node.args, node.keywords)
        elif node.args and (name in _OF_TWO_MOMENTS or (name == "poly" and (degree := _degree(node)))):
            argument = node.args[0]
            part = ast.Call(node.func, [column, *node.args[1:]], node.keywords)
        if argument and is_row_wise(argument) and not columns_in(part):
            yield ast.unparse(node), MomentPart(ast.unparse(argument), ast.unparse(part), degree)
            return
    for child in ast.iter_child_nodes(node):
        yield from _parts(child)


def _degree(call: ast.Call) -> int:
    given = [*call.args[1:2], *(option.value for option in call.keywords if option.arg == "degree")]
    degree: Any = getattr(given[0], "value", None) if given else 1
    return int(degree) if degree in range(1, _MOST_DEGREE + 1) else 0


def argument_values(part: MomentPart, table: pd.DataFrame, source: str) -> Array:
    factor = Factor(part.argument, eval_method="python")
    try:
        values = np.asarray(unwrapped(evaluate(factor, table, source)), float).reshape(len(table))
    except (TypeError, ValueError):
        raise InputError(f"{source}: {part.argument} must be one number per row. Correct it.") from None
    check_numbers(factor, values, table, source)
    return values


def moments_of(values: Array, order: int, weights: Array | float = 1.0) -> list[float]:
    """The mean, and then the sum of each power from the second, about that mean."""
    mean = np.average(values, weights=np.broadcast_to(weights, len(values)))
    sums = (np.sum(weights * (values - mean) ** power) for power in range(2, order + 1))
    return [float(mean), *map(float, sums)]


def written_out(formula: ModelFormula, table: pd.DataFrame, source: str) -> Learnt:
    """The states that the formula's own text fixes, as it may a spline's knots. Any other is refused."""
    parts = moment_parts(formula)
    fixed = Learnt()
    for factor in formula.all_factors:
        whole, first, last = (learn_from(rows, factor) for rows in (table, table[:1], table[-1:]))
        fixed |= {
            text: state
            for text, state in whole.items()
            if text not in parts
            and isinstance(state, dict)
            and "pairs" in state
            and state == first.get(text) == last.get(text)
        }
        if not can_freeze(tree_of(factor, formula.columns), fixed | dict.fromkeys(parts)):
            raise InputError(
                f"{source}: {factor.expr} looks across rows in a way that sums cannot reproduce, as a "
                "median, a maximum or a spline's knots do. The study needs a formula with those values "
                "written out, as in ns(x, knots=c(40, 60), Boundary.knots=c(18, 90))."
            )
    return fixed


def pooled_state(part: MomentPart, counts: Sequence[float], moments: Array) -> Any:
    """As `learn` would give it for all the rows. Each site has its sum of weights, and its `moments_of`."""
    total = sum(counts)
    mean = np.dot(counts, moments[:, 0]) / total
    own = np.column_stack([counts, np.zeros(len(counts)), moments[:, 1:]])
    shifts = moments[:, 0] - mean
    sums = [
        sum(math.comb(power, k) * own[:, k] @ shifts ** (power - k) for k in range(power + 1))
        for power in range(part.order + 1)
    ]
    if part.degree:
        return _orthogonal_polynomials(float(mean), np.array(sums), part.degree)
    # The function itself is run on numbers with these moments, so that each of its options is honoured.
    rows = pd.DataFrame({"v": mean + np.sqrt(sums[2] / 2) * np.array([-1, 0, 1]), "n": [1, total - 2, 1]})
    factor = Factor(part.on_column_v, eval_method="python")
    weigh(factor, "n")
    found = learn_from(rows, factor)
    if len(found) != 1:
        raise InputError(f"{part.on_column_v} has no value, where v is {part.argument}. Correct the formula.")
    return next(iter(found.values()))


def _orthogonal_polynomials(mean: float, sums: Array, degree: int) -> Any:
    """The state of poly(), by Stieltjes's recurrence on the central power sums."""

    def total(polynomial: Polynomial) -> float:
        return float(np.dot(polynomial.coef, sums[: len(polynomial.coef)]))

    offset = Polynomial([0, 1])
    before = Polynomial([0])
    now = Polynomial([1])
    alphas = list[float]()
    norms = [total(now)]
    for _ in range(degree):
        alpha = total(offset * now**2) / norms[-1]
        before, now = now, (offset - alpha) * now - before * (norms[-1] / norms[max(len(norms) - 2, 0)])
        alphas = [*alphas, mean + alpha]
        norms = [*norms, total(now**2)]
        if not norms[-1] > 0:
            raise InputError(f"poly() of degree {degree} needs more distinct values. Lower the degree.")
    named = {"alpha": alphas, "norms2": norms}
    return {"pairs": [[name, {"pairs": [*map(list, enumerate(values))]}] for name, values in named.items()]}
