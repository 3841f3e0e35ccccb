"""How numbers and missing values are spelled. The patterns suit both `re` and Arrow's RE2."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

# "None" and "unknown" are left out on purpose: they are ordinary levels of a factor.
_MISSING_WORDS = ("", "NA", "N/A", "NaN", "-NaN", "null", "#N/A", "<NA>")
MISSING = frozenset(form for word in _MISSING_WORDS for form in (word, word.lower(), word.upper())) | {
    "Null",
    "NaT",
    "\\N",
    ".",  # as SAS and Stata write it
}
# Where a format has a missing value of its own, these are ordinary text: NA is also North America.
MISSING_WORDS = MISSING - {"", "."}

GROUP_SPACES = " '’\u00a0\u202f\u2009"
# The second form is how older Windows C libraries print these.
INFINITY = r"(?i:inf|infinity|1\.#INF0*)"
NOT_A_NUMBER = r"(?i:nan(?:\([a-z]*\))?|1\.#(?:IND|QNAN|SNAN)0*)"


def _number(decimal: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{GROUP_SPACES}][0-9]{{3}})+)"
    finite = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    return rf"[-+−]?(?:{finite}|{INFINITY}|{NOT_A_NUMBER})"


WITH_POINT = _number(".", ",")
WITH_COMMA = _number(",", ".")
NUMBER = f"(?:{WITH_POINT}|{WITH_COMMA})"
# Meant as a quantity, though not readable as it stands: (12), 12-, $12, 12%, <12, 12 kg.
QUANTITY = rf"[-(<>~]?[$€£¥]? ?{NUMBER}(?:[-)]| ?[%$€£¥]| [A-Za-z°µ/]+)?"

_PLAIN = re.compile(r"[-+]?(?:[0-9]{1,15}|[0-9]*\.[0-9]+|[0-9]+\.)(?:[eE][-+]?[0-9]+)?|-?[iI]nf")
_WITH_POINT, _WITH_COMMA, _QUANTITY = map(re.compile, (WITH_POINT, WITH_COMMA, QUANTITY))


@dataclass(frozen=True)
class Notation:
    """What the rest of a file says about cells such as 1,234 and 1.234, which read two ways."""

    decimal: str | None = None
    doubts_points: bool = False

    @classmethod
    def of_cells(cls, cells: Iterable[str], delimiter: str) -> "Notation":
        readings = {(bool(_WITH_POINT.fullmatch(cell)), bool(_WITH_COMMA.fullmatch(cell))) for cell in cells}
        points = (True, False) in readings
        commas = (False, True) in readings
        decimal = None if points == commas else "." if points else ","
        # Spreadsheets separate with semicolons exactly where the comma is the decimal mark.
        return cls(decimal, doubts_points=not points and (commas or delimiter == ";"))


def is_plain_number(cell: str) -> bool:
    """Whether a double holds this cell as it is written. Longer integers would lose digits."""
    return bool(_PLAIN.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    return bool(_QUANTITY.fullmatch(cell))


def to_float(cell: str) -> float:
    """`float`, with the further spellings of infinity and NaN."""
    cell = cell.strip().strip('"')
    if cell in MISSING or re.fullmatch(f"[-+]?{NOT_A_NUMBER}", cell):
        return float("nan")
    return float(re.sub(INFINITY + "$", "inf", cell))
