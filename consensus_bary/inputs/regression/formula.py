"""A formula, taken apart: its outcome, predictors and offsets, and the columns that they read."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from consensus_bary.core.errors import InputError
from consensus_bary.core.wording import suggestion

FUNCTIONS = {"offset": np.asarray, "sqrt": np.sqrt, "log1p": np.log1p, "sin": np.sin, "cos": np.cos}
_GROUPS = "has a `|`. Group-level terms cannot be sharded: use C(group)."
_QUOTING = "Put a name with spaces or symbols in backticks, as in `Wind speed (m/s)`."


@dataclass(frozen=True)
class ModelFormula:
    text: str
    outcome: Factor
    predictors: SimpleFormula
    offsets: list[Factor]
    columns: list[str]

    @property
    def factors(self) -> list[Factor]:
        return _variable_factors(self.predictors)


def parse_formula(text: str, available: Sequence[str], source: str) -> ModelFormula:
    context = {"__formulaic_variables_available__": list(available)}
    try:
        parsed: Any = Formula.from_spec(_spell_out_odd_names(text), context=context)
    except (FormulaicError, SyntaxError, ValueError) as error:
        if "Operator `|`" in str(error):
            raise InputError(f"The formula {text!r} {_GROUPS}") from None
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip()
        raise InputError(f"The formula {text!r} cannot be read: {reason}\n{_QUOTING}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and len(_variable_factors(left)) == 1):
        raise InputError(
            f"The formula {text!r} needs one outcome left of a `~`, as in y ~ a + C(b). {_QUOTING}"
        )
    if not isinstance(right, SimpleFormula):
        raise InputError(f"The formula {text!r} {_GROUPS}")
    offsets = [term.factors[0] for term in right if len(term.factors) == 1 and _is_offset(term.factors[0])]
    predictors = SimpleFormula([term for term in right if term.factors[0] not in offsets or term.degree > 1])
    if not len(predictors):
        raise InputError(f"The formula {text!r} has nothing to estimate. Add a predictor or an intercept.")
    (outcome,) = _variable_factors(left)
    names = [name for factor in (outcome, *_variable_factors(right)) for name in _names(factor, available)]
    for name in names:
        if name not in available:
            raise InputError(f"{source} has no column `{name}`. {suggestion(name, available)} {_QUOTING}")
    return ModelFormula(text, outcome, predictors, offsets, list(dict.fromkeys(names)))


def evaluate(factor: Factor, table: pd.DataFrame, source: str) -> Any:
    """A factor's values, before any coding into columns."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return table[factor.expr]
    names = LayeredMapping(LayeredMapping(dict(table.items()), name="data"), FUNCTIONS, TRANSFORMS)
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(factor.expr, names, {}, {}, None)
    except Exception as error:  # the user's own code, so anything can be raised
        raise InputError(
            f"{source}: the term {factor.expr} cannot be computed ({error}). Correct it."
        ) from None


def level_codes(values: Any) -> np.ndarray | None:
    """The level of each row, if formulaic will treat these values as categorical."""
    marked = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None) is Factor.Kind.CATEGORICAL
    values = getattr(values, "__wrapped__", values)
    if marked or (np.ndim(values) == 1 and not pd.api.types.is_numeric_dtype(pd.Series(values))):
        return pd.factorize(pd.Series(values), use_na_sentinel=False)[0]
    return None


def _spell_out_odd_names(text: str) -> str:
    """Inside a call, formulaic makes a quoted name an identifier, which cannot be `yield` or hold a ²."""

    def spelt(quoted: re.Match[str]) -> str:
        before, name = re.sub(r"`[^`]*`", "", text[: quoted.start()]), quoted[1]
        identifier = "_" + re.sub(r"\W", "_", name)
        is_plain = identifier.isidentifier() and unicodedata.is_normalized("NFKC", identifier)
        is_nested = len(re.findall(r"[({]", before)) > len(re.findall(r"[)}]", before))
        return f"Q({name!r})" if is_nested and (keyword.iskeyword(name) or not is_plain) else quoted[0]

    return re.sub(r"`([^`]*)`", spelt, text)


def _variable_factors(formula: SimpleFormula) -> list[Factor]:
    factors = (factor for term in formula for factor in term.factors)
    return list(dict.fromkeys(f for f in factors if f.eval_method is not Factor.EvalMethod.LITERAL))


def _is_offset(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.PYTHON and factor.expr.startswith("offset(")


def _names(factor: Factor, available: Sequence[str]) -> list[str]:
    """The columns that a factor reads. formulaic's own list misses names with dots, and ones like `scale`."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return [factor.expr]
    nodes = list(ast.walk(ast.parse(re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", factor.expr))))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    quoted = [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q" and call.args and isinstance(call.args[0], ast.Constant)
    ]
    called = [call.func for call in calls]
    bare = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    known = {*FUNCTIONS, *TRANSFORMS, *vars(builtins)}
    return quoted + [name for name in bare if name in available or name not in known]
