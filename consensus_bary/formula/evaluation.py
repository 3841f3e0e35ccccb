"""The values of one factor of a formula, checked, before any coding into columns."""

import ast
import copy
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from consensus_bary.core import InputError, listing, suggestion
from consensus_bary.formula.comparison import with_numbers_as_text
from consensus_bary.formula.dates import ORDERINGS, BadValue, is_text, with_dates_read
from consensus_bary.formula.frozen import Learnt, frozen, learn, restored
from consensus_bary.formula.functions import FUNCTIONS, OPERATORS, in_real_numbers, kind_of
from consensus_bary.formula.label_columns import as_levels_of, with_labels_read
from consensus_bary.formula.parse import has_r_values, tree_of, weight_column_of
from consensus_bary.formula.r_functions import r_functions
from consensus_bary.formula.row_wise import RECALL
from consensus_bary.formula.sizes import check_columns
from consensus_bary.formula.weighted import WEIGHTED
from consensus_bary.readers.tables.labels import as_codes, has_codes

_LEARNT = "learnt"
_COUNTING = {"mul", "multiply", "abs", "pmin", "pmax"}  # of logicals, NumPy's give logicals and R's numbers


def evaluate(factor: Factor, table: pd.DataFrame, source: str, notes: list[str] | None = None) -> Any:
    """With `notes`, the table must show every level, and what the user should know is added to them."""
    tree = tree_of(factor, list(table))
    learnt = factor.metadata.get(_LEARNT)
    try:
        tree = tree if learnt is None else frozen(tree, learnt)
        values = _compute(_Scope.of(table, factor, notes), tree, lambda text: restored(learnt[text]))
    except BadValue as error:
        where = source if error.row is None else place(table, error.row, source)
        raise InputError(f"{where}: {factor.expr} {error}") from None
    except Exception as error:  # the user's own code, so anything can be raised
        raise InputError(
            f"{source}: the term {factor.expr} cannot be computed ({error}). Correct it."
        ) from None
    if kind_of(values) == "c":
        raise InputError(f"{source}: {factor.expr} is not a real number. Correct it.")
    return pd.Series(values) if kind_of(values) == "U" and np.ndim(values) == 1 else values


def learn_from(table: pd.DataFrame, factor: Factor) -> Learnt:
    compute = functools.partial(_compute, _Scope.of(table, factor, None))
    return learn(tree_of(factor, list(table)), compute, len(table))


def freeze(factor: Factor, learnt: Learnt) -> None:
    """From now on the factor takes nothing from a table as a whole, and is refused if it would have to."""
    factor.metadata = factor.metadata | {_LEARNT: learnt}


def _compute(scope: "_Scope", node: ast.expr, recall: Callable[[str], Any]) -> Any:
    names = FUNCTIONS | OPERATORS | {"Q": scope.table.__getitem__, "C": scope.categorical, RECALL: recall}
    names |= r_functions(len(scope.table), scope.notes, scope.has_r_values)
    tree = ast.fix_missing_locations(ast.Expression(_ThroughScope().visit(node)))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return eval(compile(tree, "formula", "eval"), names | {"__scope__": scope})


def unwrapped(values: Any) -> Any:
    return getattr(values, "__wrapped__", values)


def level_codes(values: Any) -> np.ndarray | None:
    """The level of each row, if formulaic will treat these values as categorical. -1 where there is none."""
    marked = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None) is Factor.Kind.CATEGORICAL
    values = unwrapped(values)
    if np.ndim(values) == 1 and (marked or pd.Series(values).dtype.kind not in "biufcmM"):
        return pd.factorize(pd.Series(values))[0]
    return None


def is_logical(values: Any) -> bool:
    """Whether the values are one column of true and false. C() of those is an ordinary factor."""
    return unwrapped(values) is values and kind_of(values) == "b" and np.ndim(values) == 1


def place(table: pd.DataFrame, row: int, source: str) -> str:
    return f"{source}, {table.index.name or 'row'} {table.index[row]}"


@dataclass(frozen=True)
class _Scope:
    table: pd.DataFrame
    term: str
    notes: list[str] | None
    has_r_values: bool
    weight_column: str | None

    @classmethod
    def of(cls, table: pd.DataFrame, factor: Factor, notes: list[str] | None) -> "_Scope":
        # A frozen factor takes nothing from the table as a whole, which then needs no weights.
        weight_column = None if _LEARNT in factor.metadata else weight_column_of(factor)
        # pandas aligns columns by their index, in which places may repeat.
        return cls(table.reset_index(drop=True), factor.expr, notes, has_r_values(factor), weight_column)

    def call(self, name: str, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        return self._apply(name, name, function, list(arguments), options)

    def method(self, name: str, owner: Any, /, *arguments: Any, **options: Any) -> Any:
        if not isinstance(owner, pd.Series | np.ndarray):
            full_name = f"np.{name}" if owner is np else ""
            return self._apply(name, full_name, getattr(owner, name), list(arguments), options)

        def function(own: Any, /, *rest: Any, **named: Any) -> Any:
            return getattr(own, name)(*rest, **named)

        # An array's std() is NumPy's, which differs from that of pandas.
        full_name = f".{name}" if isinstance(owner, pd.Series) else f"np.{name}"
        return self._apply(name, full_name, function, [owner, *arguments], options)

    def _apply(
        self, name: str, full_name: str, function: Any, arguments: list[Any], options: dict[str, Any]
    ) -> Any:
        values, options = with_labels_read(name, arguments, options)
        check_columns(full_name, values, options, len(self.table))
        _check_arguments(name, function, tuple(values))
        if name == "bs" and options.get("_state") and options.get("extrapolation", "raise") == "raise":
            _check_range(np.asarray(values[0]), options["_state"])
        values = with_dates_read(name, values)
        if self.notes is not None and name in ORDERINGS and is_text(values[0]) and is_text(values[1]):
            self.notes.append(f"{self.term} compares text letter by letter, so that '10' comes before '9'.")
        if self.has_r_values:
            values = with_numbers_as_text(name, values)
        if self.has_r_values and name in _COUNTING:
            values = [value.astype(np.int64) if kind_of(value) == "b" else value for value in values]
        if self.weight_column and full_name in WEIGHTED and np.shape(values[0])[:1] == (len(self.table),):
            weights = self.table[self.weight_column]
            weights = as_codes(weights) if has_codes(weights) else weights
            function = functools.partial(WEIGHTED[full_name], weights.to_numpy(float))
        return in_real_numbers(functools.partial(function, **options), name, values)

    def categorical(self, data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
        """formulaic's C(), which on its own counts a row of an unlisted level as one of the reference."""
        if isinstance(contrasts, str | int | float):
            shorthand = self.term.replace(f", {contrasts!r}", f", Treatment({contrasts!r})")
            cure = shorthand if shorthand != self.term else f"Treatment({contrasts!r})"
            cure = cure if '"' in cure else cure.replace("'", '"')
            raise BadValue(f"has a level where a coding belongs. To make it the reference, write {cure}.")
        column = pd.Series(unwrapped(data))
        found = column.dropna().drop_duplicates()
        levels = None if levels is None else as_levels_of(column, list(levels))
        if isinstance(base := getattr(contrasts, "base", None), str | int | float):
            contrasts = copy.copy(contrasts)
            contrasts.base = base = as_levels_of(column, base)
        if levels is not None and len(unlisted := found[~found.isin(list(levels))]):
            raise BadValue(
                f"does not list {listing(map(repr, unlisted.tolist()))}, which the table has. List every "
                "level, spelt as it is there.",
                int(unlisted.index[0]),
            )
        if self.notes is not None:
            known = found.tolist() if levels is None else list(levels)
            if isinstance(base, str | int | float) and base not in known:
                cure = suggestion(str(base), [str(level) for level in known])
                raise BadValue(f"has no level {base!r} to be the reference. {cure}")
            if absent := [repr(level) for level in known if levels is not None and level not in set(found)]:
                self.notes.append(f"{self.term} lists {listing(absent)}, which no row has.")
        return FUNCTIONS["C"](data, contrasts, levels=levels, **options)


def _check_arguments(name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:  # NumPy would write to the last
        raise BadValue(f"gives {name} {len(arguments)} arguments, but it takes {function.nin}. Correct it.")
    # A comparison would turn a NaN into false, and scale() would spread it to every row.
    is_pooled = name == "poly" or hasattr(function, "__is_stateful_transform__")
    for values in map(unwrapped, arguments) if is_pooled or name in {*ORDERINGS, "eq", "ne"} else ():
        if kind_of(values) == "f" and np.ndim(values) == 1:
            bad = np.flatnonzero(~np.isfinite(values) if is_pooled else np.isnan(values))
            if len(bad):
                raise BadValue(
                    f"has a part that is {np.asarray(values)[bad[0]]}. Correct the value, or the term.",
                    int(bad[0]),
                )


def _check_range(values: np.ndarray, spline: dict[str, Any]) -> None:
    lowest = spline["lower_bound"]
    highest = spline["upper_bound"]
    if len(outside := np.flatnonzero((values < lowest) | (values > highest))):
        raise BadValue(
            f"was fitted from {lowest:g} to {highest:g}, and is given {values[outside[0]]:g}. Leave out such "
            'rows, or run again with extrapolation="clip" or "extend" in that term.',
            int(outside[0]),
        )


class _ThroughScope(ast.NodeTransformer):
    """Turns every operator and call into a call of the scope."""

    def visit(self, node: ast.AST) -> Any:
        match self.generic_visit(node):
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operation(node, op, left, right)
            case ast.UnaryOp(op, operand):
                return self._operation(node, op, operand)
            case ast.Call(ast.Attribute(owner, name), arguments, options):
                return self._call("method", name, [owner, *arguments], options)
            case ast.Call(ast.Name(name) as function, arguments, options) if name not in ("C", "I", "Q"):
                return self._call("call", name, [function, *arguments], options)
        return node

    def _operation(self, node: ast.AST, op: ast.AST, *operands: ast.expr) -> ast.AST:
        if (name := type(op).__name__) not in OPERATORS:
            return node
        return self._call("call", OPERATORS[name].__name__, [ast.Name(name, ast.Load()), *operands], [])

    def _call(self, how: str, name: str, arguments: list[ast.expr], options: list[ast.keyword]) -> ast.Call:
        function = ast.Attribute(ast.Name("__scope__", ast.Load()), how, ast.Load())
        return ast.Call(function, [ast.Constant(name), *arguments], options)
