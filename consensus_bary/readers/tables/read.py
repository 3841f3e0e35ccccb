"""Tables from a file or from memory, with every column in one definite type.

A table's index holds each row's place in its source, and the index's name is the word for that place.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from consensus_bary.core import InputError, listing, suggestion
from consensus_bary.readers.tables.columnar import LONG_INTEGERS, read_feather, read_parquet
from consensus_bary.readers.tables.columns import Origin, convert
from consensus_bary.readers.tables.delimited import Cells, read_cells
from consensus_bary.readers.tables.dialect import UNNAMED, Dialect, clean_name, sniff
from consensus_bary.readers.tables.labels import LARGEST_EXACT, AlsoLabels, Labels
from consensus_bary.readers.tables.notation import Notation
from consensus_bary.readers.tables.stata import read_stata
from consensus_bary.readers.text import table_format

Wanted = Callable[[list[str]], list[str]]
_TYPED_READERS = {"Parquet": read_parquet, "Feather": read_feather, "Stata": read_stata}


def read_table(path: Path, wanted: Wanted | None = None, sheet: str | int | None = None) -> pd.DataFrame:
    """The columns that `wanted` picks from the header's names. The others are not checked."""
    kind = table_format(path)
    if kind == "Excel or zip":
        return _read_workbook(path, wanted, sheet)
    if sheet is not None:
        raise InputError(
            f"--sheet goes with a workbook, and {path} is a {kind or 'text'} file. Leave it out."
        )
    if kind:
        return _read_typed(path, kind, wanted)
    dialect = sniff(path)
    if dialect.header is None:
        raise InputError(
            f"{path}, line {dialect.lines_above_data + 1}: the table starts with numbers, not with a header. "
            "Add a first line that names every column."
        )
    return read_delimited(path, dialect, wanted)[0]


def read_delimited(
    path: Path, dialect: Dialect, wanted: Wanted | None, *, may_be_cut_off: bool = False
) -> tuple[pd.DataFrame, list[int]]:
    """The table, and the rows before which its header is repeated."""
    fields = dialect.fields
    chosen = _choose([name for name, _ in fields], wanted, str(path))
    # With no column chosen, one is still read to count the rows.
    positions = [fields[i][1] for i in chosen.values() or [0]]
    as_text = {fields[i][1] for name, i in chosen.items() if isinstance(name, Labels | AlsoLabels)}
    cells = read_cells(path, dialect, positions, as_text, may_be_cut_off=may_be_cut_off)
    if not len(cells.lines):
        raise InputError(f"{path} has a header but no rows. Export it again with its data.")
    return _converted(cells, list(chosen), str(path), dialect.notation), cells.restarts


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas, Polars or Arrow table, or a dict of columns, as a DataFrame."""
    if isinstance(data, pd.DataFrame):
        return data
    # A LazyFrame of Polars. Its type is asked, so that Polars need not be imported.
    table = data.collect() if hasattr(type(data), "sink_parquet") else data
    table = table.read_all() if isinstance(table, pa.RecordBatchReader) else table
    if isinstance(table, pa.Table | pa.RecordBatch) or hasattr(type(table), "write_ipc"):
        return table.to_pandas(types_mapper=LONG_INTEGERS.get)
    if hasattr(table, "to_pandas") and isinstance(frame := table.to_pandas(), pd.DataFrame):
        return frame
    if not isinstance(data, Mapping):
        raise InputError(
            f"The data are a {type(data).__name__}. Give a path, a pandas, Polars or Arrow table, or a dict "
            "of columns."
        )
    try:
        return pd.DataFrame({name: _with_all_digits(cells) for name, cells in data.items()})
    except ValueError as error:
        raise InputError(
            f"The data are not a table ({error}). Give one value per row in every column."
        ) from None


def _with_all_digits(cells: Any) -> Any:
    """pandas would make doubles of long integers that have a missing value among them."""
    if isinstance(cells, pa.Array | pa.ChunkedArray) or hasattr(type(cells), "null_count"):  # or of Polars
        return cells.to_pandas(types_mapper=LONG_INTEGERS.get)
    if not isinstance(cells, list | tuple):
        return cells
    integers = (int(cell) for cell in cells if isinstance(cell, int | np.integer))
    return np.fromiter(cells, object) if any(abs(n) > LARGEST_EXACT for n in integers) else cells


def tidy_frame(frame: pd.DataFrame, source: str, wanted: Wanted | None = None) -> pd.DataFrame:
    """A new frame, with the same row labels, under the rules for a file. Categories are taken as meant."""
    chosen = _choose([_name_of(label, i) for i, label in enumerate(frame.columns)], wanted, source)

    def place_of(row: int) -> str:
        return f"row {frame.index[row]}"

    columns = {
        name: _tidy_column(frame.iloc[:, i].reset_index(drop=True), Origin(source, name, place_of))
        for name, i in chosen.items()
    }
    return _indexed(columns, frame.index.to_flat_index(), "row")


def _indexed(columns: dict[str, pd.Series], places: Any, word: str) -> pd.DataFrame:
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(places)), copy=False)
    table.index = pd.Index(places, name=word, tupleize_cols=False)
    return table


def _converted(cells: Cells, names: list[str], source: str, notation: Notation) -> pd.DataFrame:
    def place_of(row: int) -> str:
        return f"line {cells.lines[row]}"

    # Popping frees each of Arrow's columns as soon as it has been copied.
    columns = {
        name: convert(cells.columns.pop(0), Origin(source, name, place_of), notation) for name in names
    }
    pa.default_memory_pool().release_unused()
    return _indexed(columns, cells.lines, "line")


def _choose(names: Sequence[str], wanted: Wanted | None, source: str) -> dict[str, int]:
    if not names:
        raise InputError(f"{source} has no columns. Check the step that produced it.")
    counts = Counter(names)
    chosen = wanted(list(counts)) if wanted else list(counts)
    for name in chosen:
        if counts[name] > 1:
            raise InputError(f"{source}: {counts[name]} columns are named {name!r}. Give each its own name.")
        if not counts[name]:
            raise InputError(f"{source} has no column {name!r}. {suggestion(name, names)}")
    position_of = {name: i for i, name in enumerate(names)}
    return {name: position_of[name] for name in chosen}


def _name_of(label: object, position: int) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return clean_name("_".join(filter(None, map(str, parts)))) or f"{UNNAMED}{position}"


def stored_columns(stored: list[str]) -> tuple[list[str], list[str]]:
    """A typed file's columns without pandas's row labels: as it names them, and as a formula does."""
    stored = [name for name in stored if not name.startswith("__index_level_")]
    return stored, [_name_of(name, i) for i, name in enumerate(stored)]


def _read_typed(path: Path, kind: str, wanted: Wanted | None) -> pd.DataFrame:
    chosen: dict[str, int] = {}

    def pick(stored: list[str]) -> list[str]:
        stored, names = stored_columns(stored)
        chosen.update(_choose(names, wanted, str(path)))
        # With no column chosen, one is still read to count the rows.
        return [stored[i] for i in chosen.values() or [0]]

    frame = _TYPED_READERS[kind](path, pick)
    if not len(frame):
        raise InputError(f"{path} has columns but no rows. Export it again with its data.")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    frame.columns = list(chosen) or frame.columns
    return tidy_frame(frame, str(path), lambda _: list(chosen))


def _read_workbook(path: Path, wanted: Wanted | None, asked: str | int | None) -> pd.DataFrame:
    from consensus_bary.readers.tables.sheet_columns import convert_cells
    from consensus_bary.readers.tables.sheet_table import find_table
    from consensus_bary.readers.tables.workbook import column_letters, load_sheet

    sheet = load_sheet(path, asked)
    source = f"{path}, sheet {sheet.name!r}"
    try:
        table = find_table(sheet.rows, source)
        chosen = _choose([name for name, _ in table.fields], wanted, source)
    except InputError as error:
        if asked is not None or not sheet.others:
            raise
        others = listing([repr(name) for name in sheet.others])
        raise InputError(f"{error} The sheet read was {sheet.name!r}: --sheet can name {others}.") from None
    numbers = list(table.rows)

    def column(name: str, position: int) -> pd.Series:
        letters = column_letters(position)
        origin = Origin(source, name, lambda row: f"row {numbers[row]} (cell {letters}{numbers[row]})")
        return convert_cells([cells[position] for cells in table.rows.values()], origin, table.notation)

    return _indexed({name: column(name, table.fields[i][1]) for name, i in chosen.items()}, numbers, "row")


def _tidy_column(column: pd.Series, origin: Origin) -> pd.Series:
    dtype, is_labels = column.dtype, isinstance(origin.column, Labels)
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if dtype.kind in "iu" and is_labels:
        return column.astype("Int64" if dtype.kind == "i" else "UInt64")
    if dtype.kind in "iuf":
        # Narrow integers would overflow in a formula's arithmetic.
        whole = dtype.kind != "f" and not column.hasnans and not (column >= 2**63).any()
        return pd.Series(
            column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan), copy=True
        )
    if dtype.kind in "mM":
        return column.copy()
    # As labels, dates without a time are best left as 2024-01-31.
    if not is_labels and pd.api.types.infer_dtype(column) in ("date", "datetime"):
        with contextlib.suppress(pa.ArrowException):
            return pa.array(column, from_pandas=True).to_pandas(date_as_object=False)
    return convert(_as_text(column, origin), origin, Notation())


def _as_text(column: pd.Series, origin: Origin) -> pa.ChunkedArray:
    if pd.api.types.infer_dtype(column) == "string":
        with contextlib.suppress(UnicodeError, pa.ArrowException):
            return pa.chunked_array([pa.array(column, from_pandas=True)]).cast(pa.large_string())
    cells: list[str | None] = []
    for row, (cell, missing) in enumerate(zip(column, column.isna(), strict=True)):
        if isinstance(cell, list | tuple | dict | set | np.ndarray | complex):
            raise InputError(
                f"{origin.source}, {origin.place_of(row)}, column {origin.column!r}: the cell holds a "
                f"{type(cell).__name__}. Give each of its parts a column of its own."
            )
        encoded = cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")
        cells.append(None if missing else encoded.decode(errors="replace"))
    return pa.chunked_array([cells], pa.large_string())
