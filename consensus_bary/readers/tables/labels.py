"""Ids and levels. Text is taken as it is written, so 1 and 001 are two labels, and so are 1.1 and 1.10.

A label is a *plain number* if it is spelt as a program would print that number. Only those are numbers in a
result, and only those match another spelling, as 7.0 does 7.
"""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import warn
from consensus_bary.readers.tables.notation import GROUP_SPACES, WITH_COMMA, WITH_POINT

LARGEST_EXACT = 2**53  # of the whole numbers in a double
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,99}))(?:[.,](?!000$)0+)?")  # 1,000 may be a thousand
_FRACTION = re.compile(r"-?(?![1-9][0-9]{0,2},[0-9]{3}$)(?:0|[1-9][0-9]*)[.,][0-9]*[1-9]")
_SCIENTIFIC = re.compile(r"-?[0-9](?:[.,][0-9]+)?[eE][-+][0-9]{2}")  # R writes the id 100000 as 1e+05
_FINITE = re.compile(r"[^a-df-zA-DF-Z]{1,100}")  # not inf or nan


class Labels(str):
    """The name of a column that holds labels, which a reader leaves as they are written."""

    # The labels of a fitted model. They decide whether a word such as NA is one, as it was or not in the fit.
    known: frozenset[str] | None = None

    @classmethod
    def of(cls, name: str, known: Sequence[Any] | None) -> "Labels":
        marked = cls(name)
        marked.known = None if known is None else frozenset(x for x in known if isinstance(x, str))
        return marked


class Values(str):
    """The name of a column whose values a formula is about to fit."""

    is_term = False  # It stands only on its own as a predictor, so it may be numbers or a factor.
    is_quantity = False  # Somewhere its numbers count as amounts, and the formula does not ask for that.


class AlsoLabels(Values):
    """The name of a column that serves as labels in one term, and by its values in another."""


class ValueLabel(str):
    """A level that names a number, as in Stata."""

    code: int

    @classmethod
    def of(cls, name: str, code: int) -> "ValueLabel":
        label = cls(name)
        label.code = code
        return label


def has_codes(values: Any) -> bool:
    is_factor = isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)
    return is_factor and any(isinstance(level, ValueLabel) for level in values.cat.categories[:1])


def as_codes(column: pd.Series) -> pd.Series:
    """The numbers that a factor's value labels name. NaN for a word that names none."""
    codes = [getattr(level, "code", plain_number(level)) for level in column.cat.categories]
    return pd.to_numeric(pd.Series(codes)).reindex(column.cat.codes).set_axis(column.index)


def settle_labels(table: pd.DataFrame, columns: Sequence[str], source: str) -> pd.DataFrame:
    """A whole table, with each of its `Labels` as a factor."""
    table = table.copy(deep=False)
    for name in columns:
        if isinstance(name, Labels | AlsoLabels):
            warn_of_rounded_labels(table[name], source)
        if isinstance(name, Labels):
            table[name] = _as_factor(table[name], source)
    return table


def _as_factor(column: pd.Series, source: str) -> pd.Series:
    """Its levels are in order: by value if all are numerals."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "bmM":
        return column
    codes, found = pd.factorize(column)
    labels = found.tolist()
    if column.dtype.kind not in "iuf":
        labels = _as_plain_numbers(labels, f"{source}, column {column.name!r}") or labels
    levels = pd.Index(in_order(labels) if isinstance(next(iter(labels), 0), str) else sorted(set(labels)))
    places = np.append(levels.get_indexer(pd.Index(labels)), -1)
    return pd.Series(pd.Categorical.from_codes(places[codes], levels), column.index, name=column.name)


def _as_plain_numbers(labels: list[str], where: str) -> list[Any] | None:
    """None if that would lose something of the labels."""
    numbers: list[Any] = []
    for label in labels:
        if (number := plain_number(label)) is None:
            return None
        numbers.append(number)
    largest = max(map(abs, numbers), default=0)
    is_whole = all(isinstance(n, int) for n in numbers)
    if largest >= (2**63 if is_whole else LARGEST_EXACT):
        return None
    spellings: dict[Any, str] = {}
    for label, number in zip(labels, numbers, strict=True):
        if spellings.setdefault(number, label) != label:
            if not is_whole:
                return None
            warn(f"{where}: {spellings[number]!r} and {label!r} are read as one label. Rename one if not.")
            break
    return numbers


def in_order(labels: list[str]) -> list[str]:
    ordered = sorted(labels)
    values: list[Any] = list(takewhile(lambda value: value is not None, map(_value, ordered)))
    if len(values) < len(ordered):
        return ordered
    return [label for _, label in sorted(zip(values, ordered, strict=True))]


def warn_of_rounded_labels(column: pd.Series, source: str) -> None:
    """Long ids that went through floating point, in pandas or a spreadsheet, before they came here."""
    if column.dtype.kind == "f":
        rounded = column[np.isfinite(column) & (column.abs() > LARGEST_EXACT)]
    elif column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        found = column.drop_duplicates().astype(str)
        rounded = found[found.str.fullmatch(r"-?[0-9][.,][0-9]+[eE]\+[1-9][0-9]", na=False)]
    else:
        return
    if len(rounded):
        warn(
            f"{source}, column {column.name!r}: labels such as {rounded.iloc[0]} are floating-point numbers "
            "that have lost their last digits, so different ids may have become one. Store them as text."
        )


def plain_number(label: Any) -> int | float | None:
    """The same for 7, 7.0 and "7.0". None for "007" and "7.10"."""
    text = str(label)
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    pointed = text.replace(",", ".")
    is_fraction = _FRACTION.fullmatch(text) and Decimal(repr(float(pointed))) == Decimal(pointed)
    if is_fraction or _SCIENTIFIC.fullmatch(text):
        return int(number) if (number := float(pointed)).is_integer() else number
    return None


def meaning(label: Any) -> str:
    """The same for 7 and 7.0, for TRUE and true, and for a date with or without its midnight."""
    if (number := plain_number(label)) is not None:
        # In single precision, as Stata stores it, 1.1 is 1.100000023841858.
        is_single = isinstance(number, float) and float(np.float32(number)) == number
        return str(np.float32(number) if is_single else number)
    text = str(label).removesuffix(" 00:00:00")
    return text.lower() if text.lower() in ("true", "false") else text


def level_places(values: pd.Series, levels: Sequence[Any], by_value: bool = False) -> np.ndarray:
    """Where each value is among the levels, or −1. Nothing but the value itself decides.

    A value that is stored as a number has no spelling, so it also matches the one level of its value, as 7
    does "007". With `by_value`, so does text.
    """
    codes, distinct = pd.factorize(values)
    found = distinct.tolist()
    places = np.full(len(distinct) + 1, -1, np.intp)

    def match(of_value: Callable[[Any], Any], of_level: Callable[[Any], Any]) -> None:
        if len(unmatched := np.flatnonzero(places[:-1] < 0)):
            place_of: dict[Any, int] = {None: -1}
            for place, key in enumerate(map(of_level, levels)):
                place_of[key] = -1 if key in place_of else place
            places[unmatched] = [place_of.get(of_value(found[index]), -1) for index in unmatched]

    def number(value: Any) -> Any:
        return _value(value) if by_value else _unless_text(value)

    match(_unless_text, _code)
    match(str, str)
    match(meaning, meaning)
    # Codes differ from file to file, so a value label that is not known is not looked up by its code.
    match(lambda value: plain_number(value) if _code(value) is None else None, _code)
    match(_code, _unless_text)
    match(number, _value)
    match(lambda value: _as_double(number(value)), _if_rounded)
    return places[codes]


def _code(label: Any) -> int | None:
    return label.code if isinstance(label, ValueLabel) else None


def _unless_text(label: Any) -> Any:
    return None if isinstance(label, str) else label


def _as_double(number: Any) -> float | None:
    return float(number) if isinstance(number, int | float) else None


def _if_rounded(level: Any) -> float | None:
    """A long id that was fitted as a double stands for every number that rounds to it."""
    return _as_double(plain_number(level)) if _SCIENTIFIC.fullmatch(str(level)) else None


def _value(label: Any) -> int | float | None:
    """Of a numeral in any spelling."""
    if (text := str(label)).isdecimal() and len(text) <= 100:
        return int(text)
    if (plain := plain_number(label)) is not None:
        return plain
    if not _FINITE.fullmatch(text):
        return None
    for form, grouping in ((WITH_POINT, ","), (WITH_COMMA, ".")):
        if re.fullmatch(form, text):
            digits = re.sub(f"[{grouping}{GROUP_SPACES}]", "", text).replace(",", ".").replace("−", "-")
            return int(digits) if digits.lstrip("-+").isdecimal() else float(digits)
    return None
