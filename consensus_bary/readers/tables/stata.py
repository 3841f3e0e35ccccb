"""Stata's .dta files, with their value labels and dates."""

import io
import struct
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from consensus_bary.core import InputError, listing, warn
from consensus_bary.readers.tables.labels import ValueLabel
from consensus_bary.readers.text import open_bytes

_DAMAGE = (ValueError, struct.error, LookupError, OSError, OverflowError, StopIteration, MemoryError)


def read_stata(path: Path, pick: Callable[[list[str]], list[str]]) -> pd.DataFrame:
    with open_bytes(path) as stream:
        content = stream.read()

    def read(columns: list[str], **options: bool) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_stata(io.BytesIO(content), columns=columns, convert_categoricals=False, **options)

    try:
        with StataReader(io.BytesIO(content)) as reader:
            names, label_sets = list(reader.variable_labels()), reader.value_labels()
            # pandas has no public record of which set a variable uses, and refuses labels that repeat.
            set_of = dict(zip(names, vars(reader)["_lbllist"], strict=True))
        frame = read(pick(names))
        dated = [name for name in frame if frame[name].dtype.kind == "M"]
        stored = read(dated, convert_dates=False) if dated else frame
    except InputError:
        raise
    except _DAMAGE as error:
        cause = str(error).strip().partition("\n")[0][:120]
        raise InputError(f"{path} cannot be read as a Stata file ({cause}). Save it again.") from None
    for name in frame:
        if name in dated:
            is_year = (frame[name].dt.year == stored[name])[stored[name].notna()].all()
            frame[name] = stored[name] if is_year else frame[name]
        elif labels := label_sets.get(set_of[str(name)]):
            frame[name] = _labelled(frame[name], labels, path)
    return frame


def _labelled(codes: pd.Series, labels: dict[Any, str], path: Path) -> pd.Series:
    """A factor if every value has a label, whose levels keep their codes. Otherwise the numbers."""
    found = pd.Index(codes.dropna().unique()).sort_values()
    named = {int(code): labels[code] for code in found if code in labels}
    if len(named) < len(found):
        if named:
            examples = [f"{code} is {label!r}" for code, label in list(named.items())[:4]]
            warn(
                f"{path}, column {codes.name!r}: only some values have labels ({listing(examples)}), so all "
                "are read as numbers. If those stand for missing values, recode them with mvdecode."
            )
        return codes
    uses = Counter(labels.values())
    levels = [
        ValueLabel.of(name if uses[name] == 1 else f"{name} ({code})", code) for code, name in named.items()
    ]
    return pd.Series(
        pd.Categorical.from_codes(found.get_indexer(pd.Index(codes)), pd.Index(levels, dtype=object))
    )
