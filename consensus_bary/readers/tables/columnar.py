"""Parquet and Feather files, which Arrow reads."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa

from consensus_bary.core import InputError
from consensus_bary.readers.text import first_bytes, is_gzip, open_bytes

# Given a file's columns, which of them are text, and its number of rows: those to read, each with its name.
Pick = Callable[[list[str], list[bool], int], dict[str, str]]
_BATCH_ROWS = 1 << 16
# With a missing value among them, these would otherwise become doubles, and lose digits.
LONG_INTEGERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def read_parquet(path: Path, pick: Pick) -> pd.DataFrame:
    import pyarrow.parquet

    with _opened(path, "Parquet") as content, pyarrow.parquet.ParquetFile(content) as file:
        return to_frame(file.read(picked(pick, file.schema_arrow, file.metadata.num_rows)))


def read_feather(path: Path, pick: Pick) -> pd.DataFrame:
    """Either version of Feather, the second being Arrow's file format, or Arrow's stream format."""
    import pyarrow.feather

    head = first_bytes(path, 6)
    with _opened(path, "Feather") as content:
        if head == b"ARROW1":
            file = pa.ipc.open_file(content)
            # Counting the rows of a compressed file would unpack it, so its batches give an estimate.
            names = picked(pick, file.schema, _BATCH_ROWS * file.num_record_batches)
            return to_frame(pyarrow.feather.read_table(content, names).select(names))
        is_stream = head.startswith(b"\xff")
        table = pa.ipc.open_stream(content).read_all() if is_stream else pyarrow.feather.read_table(content)
        return to_frame(table.select(picked(pick, table.schema, len(table))))


def picked(pick: Pick, schema: pa.Schema, rows: int) -> list[str]:
    return list(pick(schema.names, list(map(holds_text, schema.types)), rows))


def holds_text(kind: pa.DataType) -> bool:
    return pa.types.is_dictionary(kind) or kind in (pa.string(), pa.large_string(), pa.string_view())


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[pa.NativeFile]:
    try:
        with open_bytes(path) as stream:
            content = pa.BufferReader(stream.read()) if is_gzip(path) else pa.OSFile(os.fsencode(path))
        with content:
            yield content
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is a damaged or incomplete {kind} file ({error}). Write it again."
        ) from None


def to_frame(table: pa.Table) -> pd.DataFrame:
    return table.replace_schema_metadata().to_pandas(split_blocks=True, types_mapper=LONG_INTEGERS.get)
