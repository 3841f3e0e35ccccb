"""A table for a finished regression: the columns that its encoding asks for, in pieces."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from consensus_bary.core import InputError, path_of
from consensus_bary.core.settings import TableSettings
from consensus_bary.readers.tables.labels import Labels
from consensus_bary.readers.tables.read import as_frame, read_table, tidy_frame
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.loading.presets import bike_table

_PIECE_VALUES = 5_000_000  # of the design matrix, at a time


class Pieces:
    """Of a table in memory, or of a folder of Parquet files, which is read a file at a time."""

    def __init__(
        self,
        data: Any,
        encoding: Encoding,
        columns: list[str],
        reading: TableSettings,
        source: str = "the data",
        optional: Sequence[str] = (),
        labels: Sequence[str] = (),
    ) -> None:
        """The `optional` columns are read if they are there. `labels` are such, unless the model knows
        better.
        """
        self.source = path_of(data) or source
        self._size = max(1, _PIECE_VALUES // len(encoding.columns))
        self._files = []

        def wanted(header: list[str]) -> list[str]:
            names = dict.fromkeys([*columns, *(name for name in optional if name in header)])
            return [
                Labels.of(n, encoding.known_labels.get(n))
                if (encoding.holds_labels(n) if n in encoding.kinds else n in labels)
                else n
                for n in names
            ]

        if not isinstance(data, str | os.PathLike):
            self._table = tidy_frame(as_frame(data), self.source, wanted)
        elif data == "bike":
            self._table = tidy_frame(bike_table(), self.source, wanted)
        elif "://" in self.source or Path(data).is_dir():
            from consensus_bary.readers.tables.parquet_folder import list_contents
            from consensus_bary.regression.loading import dataset

            files, header = list_contents(self.source)
            tidy_frame(pd.DataFrame(columns=header), self.source, wanted)  # names a missing one
            self._files = dataset.with_common_types(
                [dataset.Partition(self.source, f, wanted(header)) for f in files]
            )
        else:
            self._table = read_table(Path(data), wanted, reading.sheet, reading.encoding)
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
