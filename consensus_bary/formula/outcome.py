"""The left side of a formula: the outcome, and brms's additions to it, as in y | trials(n) + weights(w)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from formulaic.parser.types import Factor

from consensus_bary.core import InputError
from consensus_bary.formula.advice import unknown_function
from consensus_bary.formula.bars import outline
from consensus_bary.formula.spelling import as_python, without_quoted_text

_ADDITIONS = "trials|weights|cens|trunc|se|rate|mi|subset|thres|cat|index|dec|vint|vreal"
_ADDITION = rf"\s*(?:resp_)?({_ADDITIONS})\s*\((_*)\)\s*"


@dataclass(frozen=True)
class LeftSide:
    outcome: Factor
    failures: Factor | None
    trials: Factor | None
    weights: Factor | None


def parse_left(
    left: str, text: str, available: Sequence[str], trials: str | None, weights: str | None
) -> LeftSide:
    """`trials` and `weights` are the options, which may repeat what the formula says."""
    left, added = _additions(left, text, available)
    for role, column in (("trials", trials), ("weights", weights)):
        if column and added.setdefault(role, Factor(column, eval_method="lookup")).expr != column:
            raise InputError(f"The formula {text!r} already gives the {role}. Leave out --{role}.")
    outcome, failures = _outcomes(left, available)
    if failures and "trials" in added:
        raise InputError(
            f"{left} already gives the trials. Leave out {'--trials' if trials else 'trials()'}."
        )
    return LeftSide(outcome, failures, added.get("trials"), added.get("weights"))


def _additions(left: str, text: str, available: Sequence[str]) -> tuple[str, dict[str, Factor]]:
    """Any other bar is a logical or."""
    shape, added = outline(without_quoted_text(left)), {}
    if not (bar := re.search(rf"\|{_ADDITION}(?:[+|]{_ADDITION})*$", shape)):
        return left, {}
    for call in re.compile(_ADDITION).finditer(shape, bar.start()):
        role, code = call[1], left[slice(*call.span(2))].strip()
        if role not in ("trials", "weights"):
            raise unknown_function(role, text)
        if role in added:
            raise InputError(f"The formula {text!r} has {role}() twice. Keep one.")
        is_number = re.fullmatch(r"[\d.]+L?", code) and code not in available
        added[role] = _expression(f"trials({code})" if is_number else code, available)
        if role == "weights" and added[role].eval_method is not Factor.EvalMethod.LOOKUP:
            raise InputError(f"weights({code}) takes only the name of a column. Store the weights as one.")
    return left[: bar.start()].strip(), added


def _outcomes(left: str, available: Sequence[str]) -> tuple[Factor, Factor | None]:
    """The outcome, and the failures if it is the first half of cbind()."""
    if not (pair := re.fullmatch(r"cbind\s*\((.*)\)", left, re.DOTALL)):
        return _expression(left, available), None
    halves = re.fullmatch(r"([^,]+),([^,]+)", outline(without_quoted_text(pair[1])))
    if not halves:
        raise InputError(
            f"{left} needs two columns, the successes and the failures, as in cbind(yes, n - yes)."
        )
    yes, no = (_expression(pair[1][slice(*halves.span(half))].strip(), available) for half in (1, 2))
    return yes, no


def _expression(left: str, available: Sequence[str]) -> Factor:
    """As in R, the left side is one expression, not a list of terms."""
    if re.fullmatch(r"[\w.]+|`[^`]+`", left):
        return Factor(left.strip("`"), eval_method="lookup")
    code = left[1:-1] if re.fullmatch(r"\{.*\}", left) else left
    return Factor(as_python(code, available), eval_method="python")
