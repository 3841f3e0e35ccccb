"""A table for a finished regression: the columns that its encoding asks for, in pieces."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from consensus_bary.core import InputError, path_of
from consensus_bary.formula.design.encoding import Encoding
from consensus_bary.formula.saved import SavedFormula
from consensus_bary.loading.regression.presets import bike_table
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.folder.run_folder import ENCODING
from consensus_bary.readers.tables.labels import Labels
from consensus_bary.readers.tables.read import as_frame, read_table, tidy_frame

_PIECE_VALUES = 5_000_000  # of the design matrix, at a time


def saved_encoding(folder: Path, contents: Contents) -> Encoding | None:
    try:
        return Encoding(**contents.encoding["encoding"]) if contents.encoding else None
    except (KeyError, TypeError):
        raise InputError(f"{folder / ENCODING} is damaged. Restore it, or run again with --force.") from None


class Pieces:
    """Of a table in memory, or of a folder of Parquet files, which is read a file at a time."""

    def __init__(self, data: Any, encoding: Encoding, columns: list[str], sheet: str | int | None) -> None:
        self.source, self._size = path_of(data) or "the data", max(1, _PIECE_VALUES // len(encoding.columns))
        columns, self._files = [Labels(n) if encoding.holds_labels(n) else n for n in columns], []
        if not isinstance(data, str | os.PathLike):
            self._table = tidy_frame(as_frame(data), self.source, lambda _: columns)
        elif data == "bike":
            self._table = tidy_frame(bike_table(), self.source, lambda _: columns)
        elif "://" in self.source or Path(data).is_dir():
            from consensus_bary.loading.stores import dataset
            from consensus_bary.readers.tables.parquet_folder import list_contents

            files, header = list_contents(self.source)
            tidy_frame(pd.DataFrame(columns=header), self.source, lambda _: columns)  # names a missing one
            self._files = dataset.with_common_types(
                [dataset.Partition(self.source, f, columns) for f in files]
            )
        else:
            self._table = read_table(Path(data), lambda _: columns, sheet)
        self.rows = sum(file.count() for file in self._files) if self._files else len(self._table)
        if not self.rows:
            raise InputError(f"{self.source} has no rows. Add some below the header.")
        self.is_folder = bool(self._files)

    def __iter__(self) -> Iterator[tuple[pd.DataFrame, str]]:
        """Each piece, and its source."""
        files = ((_read(file), file.file) for file in self._files)
        for table, source in files if self._files else [(self._table, self.source)]:
            for start in range(0, len(table), self._size):
                yield table.iloc[start : start + self._size], source


def _read(file: Any) -> pd.DataFrame:
    return file.rows() if file.columns else pd.DataFrame(index=range(file.count()))


def with_formula_guarded(folder: Path, contents: Contents, trust_formula: bool) -> Contents:
    """encoding.json holds the formula for new rows, and run.json for loading the training rows again."""
    syntax = (contents.encoding or {}).get("syntax", 1)

    def guarded(file: Any, part: str, key: str) -> Any:
        match file and file.get(part):
            case dict(values) if values.get(key) is not None:
                text = SavedFormula.of(values[key], folder, syntax, trust_formula is True)
                return file | {part: values | {key: text}}
        return file

    record = guarded(contents.record, "settings", "formula")
    return replace(contents, record=record, encoding=guarded(contents.encoding, "encoding", "text"))
