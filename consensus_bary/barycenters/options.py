"""The solver's options, checked before any work starts."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from consensus_bary.barycenters.problem import check_whole_number
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.core.errors import InputError

_CHOICES = {
    "preset": ("default", "paper"),
    "regularizer": ("quadratic", "entropy"),
    "cyclical": ("shifts", "reversed", "off"),
    "gradient": ("pathwise", "score"),
}
_PAPER: dict[str, Any] = {
    "cyclical": "reversed",
    "gradient": "score",
    "start": "cold",
    "hidden": (128, 256),
    "learning_rate": 0.001,
    "batch_size": 1024,
    "steps": 20_000,
}


@dataclass(frozen=True, eq=False)
class Options:
    """None means that the value is chosen from the problem."""

    preset: str = "default"
    cost: Any = 2
    norm: float = 2
    regularizer: str = "quadratic"
    epsilon: float | None = None
    cyclical: str = "shifts"
    gradient: str = "pathwise"
    start: str | Barycenter = "closed-form"
    align: bool | None = None
    hidden: Sequence[int] | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    steps: int | None = None
    max_steps: int = 20_000
    tolerance: float | None = None
    monitor: Callable[[Barycenter], float] | None = None

    @property
    def is_paper(self) -> bool:
        return self.preset == "paper"

    @property
    def is_cold(self) -> bool:
        return self.start == "cold"


def read_options(given: Mapping[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in given.keys() - set(known):
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The options are: {', '.join(known)}."
        raise InputError(f"Unknown option {name!r}. {hint}")
    for name in given.keys() & _CHOICES.keys():
        check_choice(name, given[name], _CHOICES[name])
    options = Options(**(_PAPER if given.get("preset") == "paper" else {}) | dict(given))
    _check_numbers(options)
    _check_others(options)
    return options


def check_choice(name: str, value: Any, choices: Sequence[str], otherwise: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}{otherwise}, not {value!r}.")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_numbers(options: Options) -> None:
    for name in ("epsilon", "learning_rate", "tolerance"):
        value = getattr(options, name)
        if value is not None and not (is_number(value) and 0 < value < math.inf):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    for name in ("batch_size", "steps"):
        if getattr(options, name) is not None:
            check_whole_number(name, getattr(options, name), least=4)
    check_whole_number("max_steps", options.max_steps, least=4)
    if not (is_number(options.norm) and options.norm >= 1):
        raise InputError(f"norm must be a number of at least 1, or infinity, not {options.norm!r}.")
    if options.hidden is not None:
        if not isinstance(options.hidden, tuple | list) or not options.hidden:
            raise InputError(
                f"hidden must be a list of layer widths, such as (64, 64), not {options.hidden!r}."
            )
        for width in options.hidden:
            check_whole_number("Each width in hidden", width, least=1)


def _check_others(options: Options) -> None:
    if not isinstance(options.start, Barycenter):
        check_choice("start", options.start, ("closed-form", "cold"), " or a Barycenter")
    if not isinstance(options.align, bool | None):
        raise InputError(f"align must be True or False, not {options.align!r}.")
    if options.monitor is not None and not callable(options.monitor):
        raise InputError("monitor must be a function from a Barycenter to a number.")
    if options.is_paper and (options.cyclical == "shifts" or options.align):
        raise InputError(
            "The paper's objective has neither cyclical='shifts' nor align=True. Drop the preset."
        )
