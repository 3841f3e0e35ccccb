"""The files of a folder of Parquet files, each with the columns that Hive's key=value folders add."""

import contextlib
import os
import posixpath
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet

from consensus_bary.core import InputError
from consensus_bary.readers.tables.columnar import holds_text
from consensus_bary.readers.tables.labels import Labels
from consensus_bary.readers.tables.read import label_columns, stored_columns, totals_of

FOLDER_KEY = {b"source": b"folder name"}  # The metadata of a column that the files do not hold.
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
# Each keeps files that are no longer part of the table, and a log that says which.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Apache Hudi"}


def list_contents(root: str) -> tuple[list[str], list[str]]:
    """The files, and the names of the columns that any of them has."""
    try:
        files = _list_files(root)
        header: dict[str, None] = {}
        for file in files:
            with _opened(root, file) as parquet:
                header |= dict.fromkeys([*stored_columns(parquet.schema_arrow.names)[1], *_keys(root, file)])
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{root} is not a folder of Parquet files that the workers can read ({error}). Check the path, "
            "and move other files out of it."
        ) from None
    if not files:
        raise InputError(f"{root} holds no Parquet files. Give a table, or a folder of Parquet files.")
    return files, list(header)


def count_rows(root: str, file: str) -> int:
    with _opened(root, file) as parquet:
        return parquet.metadata.num_rows


def read_file(root: str, file: str, columns: list[str]) -> pa.Table:
    """In the file's own types, with any row of totals left blank, so that the rows keep their numbers."""
    table = _read_columns(root, file, columns)
    totals = totals_of(file, lambda row: f"row {row + 1}", _read_labels(root, file), columns)
    kept = totals.above_footer(len(table))
    numbers = _numbers(table[:kept], columns)
    is_total = np.arange(len(table)) >= kept
    if (row := totals.summed_row(numbers)) is not None:
        is_total[row] = True
    elif kept and _stands_out(numbers) and _ends_with_sum_of_folder(root, file, columns):
        is_total[kept - 1] = True
    return table.take(pa.array(np.arange(len(table)), mask=is_total)) if is_total.any() else table


def _read_labels(root: str, file: str) -> list[pd.Series]:
    with _opened(root, file) as parquet:
        schema = parquet.schema_arrow
        names = label_columns(schema.names, list(map(holds_text, schema.types)), parquet.metadata.num_rows)
        return [column.to_pandas() for column in parquet.read(names, use_threads=False).columns]


def _numbers(table: pa.Table, columns: list[str]) -> list[np.ndarray]:
    stored = (table[name] for name in columns if not isinstance(name, Labels))
    return [c.to_numpy() for c in stored if pa.types.is_integer(c.type) or pa.types.is_floating(c.type)]


def _stands_out(numbers: list[np.ndarray]) -> bool:
    """Whether the last row is far larger than the others in some column, or is the only one."""
    return any(abs(float(c[-1])) > 2.5 * np.fmax.reduce(np.abs(c[:-1]), initial=0) for c in numbers)


def _ends_with_sum_of_folder(root: str, file: str, columns: list[str]) -> bool:
    """Whether this is the last file, and its last row sums up all the files. That takes reading them all."""
    files = _list_files(root)
    if file != files[-1] or len(files) == 1:
        return False
    numbers = []
    for name in columns:
        parts = [part for other in files for part in _numbers(_read_columns(root, other, [name]), [name])]
        numbers += [np.concatenate(parts)] if len(parts) == len(files) else []
    return totals_of(file, lambda _: "last row", [], columns).ends_with_sum(numbers)


def _read_columns(root: str, file: str, columns: list[str]) -> pa.Table:
    """A column that the file lacks, or leaves empty, has the type null."""
    with _opened(root, file) as parquet:
        stored, names = stored_columns(parquet.schema_arrow.names)
        if twice := [name for name in columns if names.count(name) > 1]:
            raise InputError(f"{file}: several columns are named {twice[0]!r}. Give each its own name.")
        own = {name: stored[names.index(name)] for name in columns if name in names}
        table = parquet.read(list(own.values()), use_threads=False)
        rows = parquet.metadata.num_rows
        described = (parquet.schema_arrow.pandas_metadata or {}).get("columns", [])
    keys = _keys(root, file)
    kinds = {column["name"]: column["pandas_type"] for column in described}
    found = [
        table[own[name]] if name in own else _key_column(keys.get(name), kinds.get(name), rows)
        for name in columns
    ]
    found = [pa.nulls(rows) if part.null_count == rows else part for part in found]
    fields = [
        pa.field(name, part.type, metadata=FOLDER_KEY if name in keys and name not in own else None)
        for name, part in zip(columns, found, strict=True)
    ]
    return pa.table(found, schema=pa.schema(fields))


def _key_column(key: str | None, pandas_type: str | None, rows: int) -> pa.Array:
    """Text, as in a CSV file, unless pandas has noted that the column was a factor or dates."""
    column = pa.repeat(pa.scalar(key, pa.string()), rows)
    if pandas_type == "categorical":
        return column.dictionary_encode()
    if pandas_type in ("date", "datetime"):
        return column.cast(pa.date32() if pandas_type == "date" else pa.timestamp("ns"))
    return column


def _keys(root: str, file: str) -> dict[str, str | None]:
    folders = PurePosixPath(file.removeprefix(_locate(root)[1])).parts[:-1]
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(name): None if key == _MISSING_KEY else unquote(key) for name, key in pairs}


def _locate(root: str) -> tuple[Any, str]:
    if "://" in root:
        return pyarrow.fs.FileSystem.from_uri(root)
    return pyarrow.fs.LocalFileSystem(), os.path.normpath(root).replace(os.sep, "/")


@contextlib.contextmanager
def _opened(root: str, file: str) -> Iterator[Any]:
    try:
        with _locate(root)[0].open_input_file(file) as stream:
            yield pyarrow.parquet.ParquetFile(stream)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{root} is not a folder of Parquet files that the workers can read: {file} is damaged, or of "
            f"another kind ({error}). Write it again, or move it out."
        ) from None


def _list_files(root: str) -> list[str]:
    """Without those that writers keep for themselves, such as _SUCCESS."""
    system, base = _locate(root)
    if system.get_file_info(base).is_file:
        return [base]
    entries = system.get_file_info(pyarrow.fs.FileSelector(base, recursive=True))
    below = {
        entry.path: PurePosixPath(entry.path.removeprefix(base)).parts for entry in entries if entry.is_file
    }
    _refuse_logged_table(root, [*below.values(), *_beside(system, base if "://" in root else root)])
    return sorted(path for path, parts in below.items() if not any(map(_is_hidden, parts)))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _beside(system: Any, base: str) -> list[tuple[str, ...]]:
    """The logs of the table that the folder is a part of, if it is a partition or Iceberg's `data`."""
    folder = PurePosixPath(base if system.type_name != "local" else posixpath.abspath(base))
    found: list[tuple[str, ...]] = []
    while "=" in folder.name or folder.name == "data":
        folder = folder.parent
        for log in [*_LOGS, "metadata"]:
            with contextlib.suppress(OSError):  # there is no such log
                entries = system.get_file_info(pyarrow.fs.FileSelector(str(folder / log)))
                found += [(log, entry.base_name) for entry in entries]
    return found


def _refuse_logged_table(root: str, paths: list[tuple[str, ...]]) -> None:
    for parts in paths:
        kinds = [_LOGS[part] for part in parts if part in _LOGS]
        if "metadata" in parts and ".metadata.json" in parts[-1]:
            kinds.append("Apache Iceberg")
        if kinds:
            raise InputError(
                f"{root} holds a table in the format of {kinds[0]}, whose files may include rows that were "
                "since deleted or replaced. Read it with that format's own library, and give the result as "
                "a DataFrame, or write it to a new folder as plain Parquet."
            )
