"""Round numbers along an axis, and how they are written."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from consensus_bary.output.report.chart import Axis

_MOST_DIGITS = 5


class Ticks(NamedTuple):
    named: Sequence[tuple[float, str]]
    offset: str = ""  # to be added to each, where they share many digits


def choose_ticks(axis: Axis, start: float, end: float) -> Ticks:
    if axis.names or axis.scale == "hidden":
        return Ticks(axis.names)
    low, high = sorted((start, end))
    if axis.scale == "log":
        _, powers = _round_numbers(math.log10(low), math.log10(high), axis.intervals, smallest=1)
        return Ticks([(10.0**power, _written(10.0**power)) for power in powers])
    step, values = _round_numbers(low, high, axis.intervals, smallest=float(axis.scale == "whole"))
    if axis.scale == "percent":
        return Ticks([(value, f"{_written(100 * value)}%") for value in values])
    offset = values[0] if values and max(-low, high) > step * 10**_MOST_DIGITS else 0
    multiples = [round((value - offset) / step) * step for value in values]
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    names = [_written(value, "g" if decimals > 4 or step >= 1 else f".{decimals}f") for value in multiples]
    return Ticks(list(zip(values, names, strict=True)), _written(offset, "+.15g") if offset else "")


def _round_numbers(low: float, high: float, intervals: int, smallest: float) -> tuple[float, list[float]]:
    """The closest multiples of 1, 2 or 5 times a power of ten that are few enough, but two if possible."""
    unit = max(10.0 ** math.floor(math.log10((high - low) / intervals)), smallest)
    found: tuple[float, list[float]] | None = None
    for step in (unit, 2 * unit, 5 * unit, 10 * unit):
        values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
        if not found or (len(found[1]) > intervals + 1 and len(values) >= 2):
            found = step, values
    assert found
    return found


def _written(value: float, form: str = "g") -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", format(value, form)).replace("-", "\N{MINUS SIGN}")
