"""Group terms, such as (1 + x | g): cut out of a formula's text, since formulaic does not read them."""

import re
from dataclasses import dataclass

from consensus_bary.core import InputError
from consensus_bary.formula.spelling import without_quoted_text

MISPLACED = (
    "has a `|` that is not in a group term. Put each such term in parentheses of its own and add it with +, "
    "as in y ~ x + (1 + x | g). For a logical or, write I(a | b)."
)


@dataclass(frozen=True)
class Bar:
    effects: str
    groups: str
    is_correlated: bool


def cut_bars(right: str, text: str) -> tuple[str, list[Bar]]:
    """The right side, from its `~` on, with blanks for its group terms; and those terms."""
    bare = without_quoted_text(right)
    bars = []
    for term in re.finditer(r"([~+])\s*\((_*)\)(?=\s*(?:[-+]|$))", outline(bare)):
        start, end = term.span(2)
        inside = outline(bare[start:end])
        if "|" not in inside:
            continue
        if not (sides := re.fullmatch(r"([^|]*[^|\s]\s*)(\|\|?)(\s*[^|\s][^|]*)", inside)):
            raise InputError(
                f"The formula {text!r} has ({right[start:end]}). A group term has effects, one bar and "
                "groups, as in (1 + x | g)."
            )
        effects, bar, groups = (right[start:end][slice(*sides.span(side))].strip() for side in (1, 2, 3))
        bars.append(Bar(effects, groups, bar == "|"))
        right = blanked(right, term)
    return right, bars


def blanked(right: str, term: re.Match[str]) -> str:
    """Return the text without a term, whose match starts at the `~` or the `+` before it."""
    # The first term's place is taken by the intercept, which any later `0` or `- 1` removes.
    blank = "~1" if term[1] == "~" else ""
    return right[: term.start()] + blank.ljust(len(term[0])) + right[term.end() :]


def outline(bare: str) -> str:
    """With underscores for whatever is inside the outermost brackets."""
    depth = 0
    letters = []
    for letter in bare:
        depth -= letter in ")]}"
        letters.append("_" if depth > 0 else letter)
        depth += letter in "([{"
    return "".join(letters)
