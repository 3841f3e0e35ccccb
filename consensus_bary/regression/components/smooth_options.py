"""The options of s() and te(), under mgcv's names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from consensus_bary.core import InputError

_MOST_KNOTS = 400


class Margin(NamedTuple):
    """What is asked of the spline in one column."""

    size: int | None  # how many knots
    is_cyclic: bool
    period: tuple[float, float] | None


def margins_of(function: str, dimensions: int, columns: int, options: Mapping[str, Any]) -> list[Margin]:
    if columns != dimensions:
        raise InputError(
            f"{function}() is given {columns} unnamed arguments. Write s(x) for a curve or te(x, z) for a "
            "surface, and name each option, as in s(x, k=20)."
        )
    if unknown := [name for name in options if name not in ("k", "bs", "knots")]:
        raise InputError(f"{function}() has no option {unknown[0]}. It has k, by, bs and knots.")
    sizes = _for_each(function, "k", options.get("k"), dimensions)
    bases = _for_each(function, "bs", options.get("bs", "cr"), dimensions)
    for size, basis in zip(sizes, bases, strict=True):
        if basis == "re":
            raise InputError('For s(g, bs="re"), write (1 | g).')
        if basis not in ("cr", "cc"):
            raise InputError(f'{function}() has no bs={basis!r}. Leave it out, or write bs="cc" for a cycle.')
        if size is not None and not (type(size) is int and 3 <= size <= _MOST_KNOTS):
            raise InputError(f"In {function}(), k is {size!r}. Give a whole number from 3 to {_MOST_KNOTS}.")
    if np.prod([size or 1 for size in sizes]) > _MOST_KNOTS:
        raise InputError(f"In {function}(), k gives over {_MOST_KNOTS} knots in all. Lower it.")
    period = options.get("knots")
    if period is not None and not ("cc" in bases and _is_interval(period)):
        raise InputError(
            f'In {function}(), knots gives the two ends of a cycle, as in s(hour, bs="cc", knots=c(0, 24)).'
        )
    return [Margin(size, basis == "cc", period) for size, basis in zip(sizes, bases, strict=True)]


def _for_each(function: str, name: str, value: Any, dimensions: int) -> tuple[Any, ...]:
    values = value if isinstance(value, tuple) else (value,) * dimensions
    if len(values) != dimensions:
        raise InputError(
            f"In {function}(), {name} has {len(values)} values. Give one, or one for each column."
        )
    return values


def _is_interval(ends: Any) -> bool:
    is_pair = isinstance(ends, tuple) and len(ends) == 2 and all(type(end) in (int, float) for end in ends)
    return is_pair and -np.inf < ends[0] < ends[1] < np.inf
