"""Priors as people write them: `x ~ normal(0, 2)`. A distribution has Stan's name and Stan's arguments."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from consensus_bary.core.errors import InputError
from consensus_bary.core.wording import suggestion

ARGUMENTS = {
    "normal": ("mean", "sd"),
    "student_t": ("df", "location", "scale"),
    "cauchy": ("location", "scale"),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "lognormal": ("meanlog", "sdlog"),
    "beta": ("a", "b"),
}
_SPELLINGS = {"student": "student_t", "studentt": "student_t", "t": "student_t", "log_normal": "lognormal"}
_OF_ANY_SIGN = ("mean", "location", "meanlog")
_CALL = re.compile(r"\s*([\w-]+)\s*\(([^()]*)\)\s*")

StatedPriors = str | Iterable[str] | Mapping[str, str] | None


class Distribution(NamedTuple):
    name: str
    numbers: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.name}({', '.join(repr(number).removesuffix('.0') for number in self.numbers)})"

    @property
    def is_positive(self) -> bool:
        return self.name not in ("normal", "student_t", "cauchy")

    @property
    def has_heavy_tails(self) -> bool:
        return self.name in ("student_t", "cauchy")


def parse_distribution(text: str, parameter: str) -> Distribution:
    where = f"The prior of `{parameter}`"
    if not isinstance(text, str) or not (call := _CALL.fullmatch(text)):
        raise InputError(f"{where} is {text!r}. Write a law and its numbers, such as normal(0, 2).")
    name = call[1].lower().replace("-", "_")
    if (name := _SPELLINGS.get(name, name)) not in ARGUMENTS:
        raise InputError(f"{where}: there is no law `{call[1]}`. {suggestion(name, list(ARGUMENTS))}")
    try:
        numbers = tuple(float(part.replace("−", "-")) for part in call[2].split(","))
        named = dict(zip(ARGUMENTS[name], numbers, strict=True))
    except ValueError:
        raise InputError(
            f"{where} is {text!r}. Write {name}({', '.join(ARGUMENTS[name])}) with numbers."
        ) from None
    for argument, number in named.items():
        if not math.isfinite(number) or (number <= 0 and argument not in _OF_ANY_SIGN):
            need = "finite" if argument in _OF_ANY_SIGN else "finite and above 0"
            raise InputError(f"{where} is {text!r}, which is no distribution. Its {argument} must be {need}.")
    return Distribution(name, numbers)


def stated_priors(value: StatedPriors) -> dict[str, str] | None:
    """Each name's distribution, in its standard spelling."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        pairs = [(str(name).strip(), distribution) for name, distribution in value.items()]
    elif isinstance(value, Iterable):
        pairs = [_split(statement) for statement in ([value] if isinstance(value, str) else value)]
    else:
        raise InputError(f'--prior is {value!r}. Give a name and a law, as in "x ~ normal(0, 2)".')
    found: dict[str, str] = {}
    for name, distribution in pairs:
        if name in found:
            raise InputError(f"`{name}` is given two priors. Keep one.")
        found[name] = str(parse_distribution(distribution, name))
    return found or None


def _split(statement: str) -> tuple[str, str]:
    name, _, distribution = str(statement).rpartition("~")
    if not name.strip():
        raise InputError(f'--prior is {statement!r}. Give a name and a law, as in "x ~ normal(0, 2)".')
    return name.strip(), distribution.strip()
