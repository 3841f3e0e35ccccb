"""Several formulas in one text, with semicolons between them: the outcome's, and those of its parameters."""

import re
from itertools import pairwise

from consensus_bary.core import InputError, listing
from consensus_bary.formula.spelling import without_quoted_text

PARAMETERS = ("sigma", "phi", "shape", "zi")  # that may have a formula, in the order of any family's extras


def split_formulas(text: str) -> tuple[str, dict[str, str]]:
    """The outcome's formula, and each parameter's."""
    ends = [-1, *(found.start() for found in re.finditer(";", without_quoted_text(text))), len(text)]
    parts = [part for a, b in pairwise(ends) if (part := text[a + 1 : b].strip())]
    if len(parts) < 2:
        return parts[0] if len(ends) > 2 and parts else str(text), {}
    # A column may be named as a parameter is, so the first is the outcome's unless another must be.
    first, *others = sorted(parts, key=lambda part: _left(part) in PARAMETERS)
    for number, part in enumerate(others):
        if _left(part) not in PARAMETERS:
            raise InputError(
                f"The formulas {first!r} and {part!r} cannot go together. Beside the outcome's, a formula "
                f"may be for {listing(PARAMETERS)}, as in sigma ~ x. Fit one outcome at a time."
            )
        if _left(part) in map(_left, others[:number]):
            raise InputError(f"There are two formulas for {_left(part)}. Keep one, with all its terms.")
    return first, {_left(part): part for part in sorted(others, key=lambda p: PARAMETERS.index(_left(p)))}


def _left(formula: str) -> str:
    left = formula.partition("~")[0].strip()
    return "zi" if left == "hu" else left  # which is brms's name for it in a hurdle
