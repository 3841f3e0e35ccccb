"""Terms that would fill the memory are refused from their arguments, before anything is computed."""

from numbers import Real
from typing import Any

import numpy as np

from consensus_bary.core.limits import MAX_DESIGN_COLUMNS, MAX_VALUES
from consensus_bary.formula.dates import BadValue

# Each function's arguments after the first, in order, as far as they set its number of columns.
_WIDENING = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    "hashed": ("levels",),
    **dict.fromkeys(("ns", "cr", "cc", "cs"), ("df", "knots")),
}


def check_columns(name: str, arguments: list[Any], options: dict[str, Any], rows: int) -> None:
    """Refuses a call that would make too many columns."""
    widening = _WIDENING.get(name, ())
    given = dict(zip(widening, arguments[1:], strict=False)) | options
    for argument in widening:
        value = given.get(argument, 0)
        width = np.size(value) if argument == "knots" else value
        if not isinstance(width, Real):
            continue
        cure = "Give fewer knots." if argument == "knots" else f"Lower {argument}."
        if float(width) > MAX_DESIGN_COLUMNS:
            raise BadValue(f"would make over {MAX_DESIGN_COLUMNS:,} columns. {cure}")
        if float(width) * rows > MAX_VALUES:
            raise BadValue(f"would make over {MAX_VALUES:,} values in {rows:,} rows. {cure}")
