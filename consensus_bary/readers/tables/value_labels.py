"""Numbers that Stata or SPSS names with value labels: a factor, or a quantity with a few named values."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, listing, warn
from consensus_bary.readers.tables.labels import Labels, ValueLabel, Values

_NO_ANSWER = re.compile(
    r"(?i)\b(?:refus(?:ed|al)|missing|unknown|do(?:n.?t| not) know|no (?:answer|response)|inapplicable|"
    r"not (?:applicable|asked|answered|ascertained|stated|in universe)|prefer not|dk|n/?a|iap|niu)\b"
)
_TOPS_OF_RATINGS = (4, 5, 6, 7, 10, 100)


def labelled(codes: pd.Series, labels: dict[Any, str], name: str, path: Path, program: str) -> pd.Series:
    """A factor if every value has a label, whose levels keep their codes. Otherwise the numbers."""
    if not labels:
        return codes
    found = pd.Index(codes.dropna().unique()).sort_values()
    named = {int(code): labels[code] for code in found if code in labels and code % 1 == 0}
    is_factor = len(named) == len(found)
    if doubtful := _not_amounts(found, named):
        meanings = listing([f"{code} is {label!r}" for code, label in sorted(doubtful.items())])
        problem = f"{path}, column {name!r}: {meanings}"
        if isinstance(name, Values) and name.is_quantity and not (is_factor and name.is_term):
            raise InputError(
                f"{problem}, which would be fitted as a number. {_cure(doubtful, name, program)}"
            )
        if not (is_factor or isinstance(name, Values | Labels)):
            warn(f"{problem}, which is read as a number. If it is no amount, make it missing in the file.")
    if not is_factor:
        return codes
    uses = Counter(labels.values())
    levels = [
        ValueLabel.of(label if uses[label] == 1 else f"{label} ({code})", code)
        for code, label in named.items()
    ]
    return pd.Series(
        pd.Categorical.from_codes(found.get_indexer(pd.Index(codes)), pd.Index(levels, dtype=object))
    )


def _not_amounts(found: pd.Index, named: dict[int, str]) -> dict[int, str]:
    """The labelled codes that seem to stand for no amount, by their labels or by their values."""
    doubtful = {code: label for code, label in named.items() if _NO_ANSWER.search(label)}
    if len(named) < len(found):
        return doubtful | {code: named[code] for code in _off_the_scale(found.to_numpy(float), list(named))}
    # A variable of two values may well be about who answered.
    return doubtful if len(named) > 2 else {}


def _off_the_scale(found: np.ndarray, codes: list[int]) -> list[int]:
    """The labelled codes that do not continue the other values, as the named ends of a rating do."""
    if found[0] in (0, 1) and found[-1] in _TOPS_OF_RATINGS and {found[0], found[-1]} <= set(codes):
        return []
    plain = found[~np.isin(found, codes)]
    step = max(1, np.median(np.diff(plain))) if len(plain) > 1 else 1
    runs = np.cumsum(np.diff(found, prepend=found[0]) > step)
    on_scale = found[np.isin(runs, runs[np.isin(found, plain)])]
    # A code of 0 is nearly always a true zero, however far the other values are from it.
    return [
        code
        for code in codes
        if (code != 0 and not on_scale[0] <= code <= on_scale[-1])
        or code < 0 <= plain[0]
        or (code > plain[-1] and re.fullmatch("9+[789]", str(code)))
    ]


def _cure(doubtful: dict[int, str], name: str, program: str) -> str:
    codes = [str(code) for code in sorted(doubtful)]
    if program == "Stata":
        command = f"mvdecode {name}, mv({' '.join(codes)})"
    else:
        command = f"RECODE {name} ({', '.join(codes)} = SYSMIS)."
    operand = name if name.isidentifier() else f"`{name}`"
    return (
        f"To drop those rows, make such codes missing and save the file again: in {program}, `{command}`. To "
        f"keep them, write as.numeric({operand}) for numbers, or factor({operand}) for levels."
    )
