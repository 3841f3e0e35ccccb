"""The data of a model function: which entries have a value for each row, and how they are cut and joined."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, listing, path_of, suggestion
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Indices
from consensus_bary.core.settings import TableSettings
from consensus_bary.readers.tables.read import as_frame, read_table


@dataclass(frozen=True, eq=False)
class FunctionData:
    """Whatever is not one of the `columns` goes whole to every shard."""

    entries: dict[str, Any]
    columns: tuple[str, ...]
    count: int
    source: str

    @classmethod
    def read(
        cls,
        data: Any,
        split: Sequence[str] | None,
        source: str = "the data",
        reading: TableSettings | None = None,
    ) -> "FunctionData":
        """Without `split`, the columns are the longest arrays."""
        source = path_of(data) or source
        if isinstance(data, str | os.PathLike):
            reading = reading or TableSettings()
            data = read_table(Path(data), None, reading.sheet, reading.encoding)
        if not isinstance(data, Mapping):
            data = dict(as_frame(data).items())
        entries = {name: _plain(value) for name, value in data.items()}
        lengths = {name: len(value) for name, value in entries.items() if isinstance(value, np.ndarray)}
        for name in split or ():
            if name not in lengths:
                raise InputError(
                    f"{source} has no array `{name}`, which --split names. "
                    f"{suggestion(name, list(map(str, lengths)))}"
                )
            if lengths[name] != lengths[(split or ())[0]]:
                raise InputError(
                    f"{source}: the arrays in --split differ in length. Name those with one entry per row."
                )
        if not (count := lengths[split[0]] if split else max(lengths.values(), default=0)):
            raise InputError(
                f"{source} has no rows. Give a DataFrame, or a dict of arrays with the rows first."
            )
        return cls(
            entries, tuple(split or (name for name in lengths if lengths[name] == count)), count, source
        )

    @classmethod
    def joined(cls, parts: Sequence["FunctionData"]) -> "FunctionData":
        first = parts[0]
        for part in parts[1:]:
            odd = {*first.entries} ^ {*part.entries} or {*first.columns} ^ {*part.columns}
            odd = odd or {
                n
                for n in first._shared
                if n not in part._sizes and _digest(part.entries[n]) != _digest(first.entries[n])
            }
            odd = odd or {
                name
                for name in first.columns
                if first.entries[name].shape[1:] != part.entries[name].shape[1:]
            }
            if odd:
                raise InputError(
                    f"{first.source} and {part.source} differ in "
                    f"{listing(sorted(f'`{name}`' for name in odd))}. The shards' data must differ only in "
                    "their rows. If the wrong arrays are taken for rows, name the right ones with --split."
                )
        count = sum(part.count for part in parts)
        entries = first.entries | {
            name: np.concatenate([part.entries[name] for part in parts]) for name in first.columns
        }
        sizes = set(first._sizes).intersection(*(part._sizes for part in parts))
        return cls(
            entries | dict.fromkeys(sizes, count),
            first.columns,
            count,
            listing([part.source for part in parts], 3),
        )

    def take(self, rows: Indices) -> dict[str, Any]:
        cut = {name: self.entries[name][rows] for name in self.columns}
        return self.entries | cut | dict.fromkeys(self._sizes, len(rows))

    @property
    def _shared(self) -> list[str]:
        return [name for name in self.entries if name not in self.columns]

    @property
    def _sizes(self) -> list[str]:
        """Integers that count the rows, as N does."""
        return [
            name for name, value in self.entries.items() if isinstance(value, int) and value == self.count > 1
        ]

    @cached_property
    def digest(self) -> str:
        return digest([(name, _digest(value)) for name, value in self.entries.items()], self.columns)

    @property
    def values_per_row(self) -> int:
        return max(sum(self.entries[name].size for name in self.columns) // self.count, 1)

    @property
    def incomplete(self) -> list[str]:
        return [name for name in self.columns if pd.isna(self.entries[name]).any()]

    def codes(self, name: str) -> Indices:
        if name not in self.columns or self.entries[name].ndim != 1:
            raise InputError(f"--stratify {name}: name an array that has one value per row.")
        return pd.factorize(self.entries[name], sort=True, use_na_sentinel=False)[0]

    @property
    def levels_to_spread(self) -> list[Indices]:
        """Any integers may be a group index or a rare outcome."""
        return [
            self.codes(n)
            for n in self.columns
            if self.entries[n].ndim == 1 and self.entries[n].dtype.kind in "biu"
        ]


def _plain(value: Any) -> Any:
    """Any library's array as NumPy's, in double precision. A worker may not have that library."""
    if isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype):
        is_numeric = pd.api.types.is_numeric_dtype(value)
        value = value.to_numpy(float, na_value=np.nan) if is_numeric and value.hasnans else value.to_numpy()
    if not (hasattr(value, "__array__") or isinstance(value, list)):
        return value
    try:
        array = value.astype(float).filled(np.nan) if np.ma.is_masked(value) else np.asarray(value)
    except ValueError:  # a ragged list
        return value
    array = array.astype(float, copy=False) if array.dtype.kind == "f" else array
    return np.ascontiguousarray(array) if array.ndim else array.item()


def _digest(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
        return digest(value.shape, pd.util.hash_array(value.ravel().astype(str).astype(object)))
    # Of anything else, the model's own digest has what matters.
    return digest(
        value if isinstance(value, np.ndarray | int | float | str | tuple) else type(value).__name__
    )
