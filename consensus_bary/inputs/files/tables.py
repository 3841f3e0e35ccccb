"""Tables from delimited text, Parquet or a DataFrame, with every column in one definite type."""

import contextlib
import difflib
import io
import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from consensus_bary.core.errors import InputError
from consensus_bary.inputs.files.columns import Origin, convert
from consensus_bary.inputs.files.delimited import Cells, read_cells
from consensus_bary.inputs.files.dialect import UNNAMED, Dialect, clean_name, sniff
from consensus_bary.inputs.files.notation import Notation
from consensus_bary.inputs.files.text import first_bytes, is_gzip, open_bytes

Wanted = Callable[[list[str]], list[str]]


def read_table(path: Path, wanted: Wanted | None = None) -> pd.DataFrame:
    """The columns that `wanted` picks from the header's names. The others are neither loaded nor checked."""
    if is_parquet(path):
        return _read_parquet(path, wanted)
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
    cells = read_cells(path, dialect, positions, may_be_cut_off=may_be_cut_off)
    if not len(cells.lines):
        raise InputError(f"{path} has a header but no rows. Export it again with its data.")
    return _converted(cells, list(chosen), str(path), dialect.notation), cells.restarts


def tidy_frame(frame: pd.DataFrame, source: str, wanted: Wanted | None = None) -> pd.DataFrame:
    """A new frame, numbered from zero, under the rules for a file. Categorical columns are taken as meant."""
    chosen = _choose([_name_of(label, i) for i, label in enumerate(frame.columns)], wanted, source)

    def place_of(row: int) -> str:
        return f"row {frame.index[row]}"

    cure = "If the column is a factor, give it the dtype 'category'."
    columns = {
        name: _tidy_column(frame.iloc[:, i].reset_index(drop=True), Origin(source, name, place_of, cure))
        for name, i in chosen.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def is_parquet(path: Path) -> bool:
    head = first_bytes(path, 5)
    return head.startswith(b"PAR1") and head[4:] < b" "


def _converted(cells: Cells, names: list[str], source: str, notation: Notation) -> pd.DataFrame:
    def place_of(row: int) -> str:
        return f"line {cells.lines[row]}"

    # Popping frees each of Arrow's columns as soon as it has been copied.
    columns = {
        name: convert(cells.columns.pop(0), Origin(source, name, place_of), notation) for name in names
    }
    pa.default_memory_pool().release_unused()
    return pd.DataFrame(columns, index=pd.RangeIndex(len(cells.lines)), copy=False)


def _choose(names: Sequence[str], wanted: Wanted | None, source: str) -> dict[str, int]:
    if not names:
        raise InputError(f"{source} has no columns. Check the step that produced it.")
    counts = Counter(names)
    chosen = wanted(list(counts)) if wanted else list(counts)
    for name in chosen:
        if counts[name] > 1:
            raise InputError(f"{source}: {counts[name]} columns are named {name!r}. Give each its own name.")
        if not counts[name]:
            close = difflib.get_close_matches(name, names, 1)
            cure = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(names[:20])}."
            raise InputError(f"{source} has no column {name!r}. {cure}")
    position_of = {name: i for i, name in enumerate(names)}
    return {name: position_of[name] for name in chosen}


def _name_of(label: object, position: int) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return clean_name("_".join(filter(None, map(str, parts)))) or f"{UNNAMED}{position}"


def _read_parquet(path: Path, wanted: Wanted | None) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        with open_bytes(path) as stream:
            content = io.BytesIO(stream.read()) if is_gzip(path) else pa.OSFile(os.fsencode(path))
        with content, pyarrow.parquet.ParquetFile(content) as file:
            stored = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            chosen = _choose([_name_of(name, i) for i, name in enumerate(stored)], wanted, str(path))
            table = file.read([stored[i] for i in chosen.values() or [0]])
        frame = table.replace_schema_metadata().to_pandas(split_blocks=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is a damaged or incomplete Parquet file ({error}). Write it again."
        ) from None
    if not len(frame):
        raise InputError(f"{path} has columns but no rows. Export it again with its data.")
    frame.index += 1
    return tidy_frame(frame, str(path), lambda _: list(chosen))


def _tidy_column(column: pd.Series, origin: Origin) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if dtype.kind in "iuf":
        # Narrow integers would overflow in a formula's arithmetic.
        whole = dtype.kind != "f" and not column.hasnans and not (column >= 2**63).any()
        return pd.Series(
            column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan), copy=True
        )
    if dtype.kind in "mM":
        return column.copy()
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
