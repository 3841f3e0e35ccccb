"""Terms that call a component by name. Like group terms, they are cut out before formulaic reads the rest."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from formulaic.parser.types import Factor

from consensus_bary.core import InputError
from consensus_bary.formula.bars import blanked, outline
from consensus_bary.formula.outcome import expression, split_arguments
from consensus_bary.formula.spelling import without_quoted_text

# Each function's class, which enters itself here when it is defined.
COMPONENTS: dict[str, Any] = {}


@dataclass(frozen=True)
class Call:
    function: str
    variables: tuple[Factor, ...]  # the arguments that are given by position
    options: dict[str, Any]  # the constants that are given by name
    parameter: str  # whose formula it is in, or empty for the outcome's

    @property
    def name(self) -> str:
        """Its name in a result, such as s_x for s(x, k=5)."""
        words = [self.parameter, self.function, *(factor.expr for factor in self.variables)]
        return re.sub(r"\W+", "_", " ".join(words)).strip("_")


def cut_calls(right: str, parameter: str, available: Sequence[str]) -> tuple[str, list[Call]]:
    """Return the right side, from its `~` on, with blanks for its components; and their calls."""
    calls = []
    for term in re.finditer(
        r"([~+])\s*(\w+)\s*\((_*)\)(?=\s*(?:[-+]|$))", outline(without_quoted_text(right))
    ):
        if term[2] in COMPONENTS:
            arguments = split_arguments(right[slice(*term.span(3))])
            variables = tuple(expression(code, available) for name, code in arguments if not name)
            options = {name: _constant(name, code, term[2]) for name, code in arguments if name}
            calls.append(Call(term[2], variables, options, parameter))
            right = blanked(right, term)
    return right, calls


def refuse_calls(calls: Sequence[Call], what: str) -> None:
    if calls:
        raise InputError(f"{what} cannot have the term {calls[0].function}(). Fit one table with `run`.")


def _constant(name: str, code: str, function: str) -> Any:
    try:
        return ast.literal_eval(code)
    except (SyntaxError, ValueError):
        raise InputError(f"In {function}(), {name} is {code}. Give a number, or text in quotes.") from None
