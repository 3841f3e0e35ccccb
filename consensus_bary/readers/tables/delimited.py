"""Cutting a delimited file into columns: by Arrow when it is regular, and row by row when it is not."""

import csv
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from consensus_bary.core import InputError, warn
from consensus_bary.readers.tables.dialect import Dialect, Record, clean_name, is_remark, split_records
from consensus_bary.readers.tables.notation import MISSING_WORDS
from consensus_bary.readers.text import UTF8, is_gzip, open_bytes, open_text

_BLOCK_BYTES = 1 << 20
_CELLS_PER_BATCH = 200_000


@dataclass(frozen=True)
class Cells:
    columns: list[pa.ChunkedArray]  # Doubles where that is certain, and otherwise text.
    lines: Sequence[int] | np.ndarray  # Where each row starts.
    restarts: list[int] = field(default_factory=list)  # Rows that follow a repeat of the header.


def read_cells(
    path: Path,
    dialect: Dialect,
    positions: list[int],
    as_text: set[int],
    line_count: int,
    *,
    may_be_cut_off: bool = False,
) -> Cells:
    """A word such as NA is null, unless quotes mark it as text."""
    lines = range(dialect.lines_above_data + 1, line_count + 1)
    table = _read_with_arrow(path, dialect, positions, as_text)
    # One row for each line proves that no stray quote has swallowed any.
    if table is not None and len(table) == len(lines) and not _needs_care(table, dialect, positions):
        return Cells(table.columns, lines)
    del table
    return _read_by_row(path, dialect, positions, may_be_cut_off)


def count_lines(path: Path) -> int:
    """The number of lines up to the last one with content."""
    count = 0
    tail = b""
    with open_bytes(path) as stream:
        while block := stream.read(_BLOCK_BYTES):
            count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            tail = tail[-4096:] + block if len(block) < _BLOCK_BYTES else block
    content = tail.rstrip(b"\r\n")
    return count - tail[len(content) :].count(b"\n") + 1


def _read_with_arrow(
    path: Path, dialect: Dialect, positions: list[int], as_text: set[int]
) -> pa.Table | None:
    if dialect.encoding != UTF8 or dialect.delimiter == " ":
        return None
    # Left to infer the types, Arrow would hold the whole parsed text in memory.
    numeric = {i for i in positions if i not in as_text and dialect.holds_plain_numbers(i)}
    keeps_words = dialect.quotes_mark_text and len(numeric) < len(positions)
    if keeps_words:
        numeric -= dialect.quoted  # Among them, Arrow would fail at a quoted empty cell.
    types = {str(i): pa.float64() if i in numeric else pa.string() for i in positions}
    reading = pyarrow.csv.ReadOptions(
        skip_rows=dialect.lines_above_data,
        column_names=[str(i) for i in range(dialect.width)],
        block_size=max(_BLOCK_BYTES, 2_000 * dialect.width),
    )
    converting = pyarrow.csv.ConvertOptions(
        column_types=types,
        include_columns=list(types),
        null_values=["", *MISSING_WORDS],
        strings_can_be_null=True,
        quoted_strings_can_be_null=not keeps_words,
    )
    try:
        stream = pa.input_stream(pa.OSFile(os.fsencode(path)), compression="gzip" if is_gzip(path) else None)
        return pyarrow.csv.read_csv(
            stream, reading, pyarrow.csv.ParseOptions(delimiter=dialect.delimiter), converting
        )
    except (pa.ArrowException, OSError):
        return None


def _needs_care(table: pa.Table, dialect: Dialect, positions: list[int]) -> bool:
    """Whether there may be a blank row, a repeated header, or a quote that Arrow missed after a space."""
    blank = repeated = np.ones(len(table), bool)
    for column, position in zip(table.columns, positions, strict=True):
        if column.type == pa.string():
            if pc.any(pc.starts_with(column, ' "')).as_py():
                return True
            text = pc.utf8_trim_whitespace(column).fill_null("")
            blank = blank & pc.equal(text, "").to_numpy()
            repeated = (
                repeated & pc.equal(text, dialect.header[position] if dialect.header else "").to_numpy()
            )
        else:
            blank = blank & column.is_null().to_numpy()
            repeated = np.zeros(len(table), bool)
    return bool(blank.any() or repeated.any())


def _read_by_row(path: Path, dialect: Dialect, positions: list[int], may_be_cut_off: bool) -> Cells:
    chunks: list[list[pa.Array]] = [[] for _ in positions]
    lines = [np.empty(0, np.int64)]
    restarts: list[int] = []
    rows = _rows(path, dialect, may_be_cut_off, restarts)
    while batch := list(itertools.islice(rows, 1 + _CELLS_PER_BATCH // dialect.width)):
        lines.append(np.array([record.line for record in batch]))
        for chunk, position in zip(chunks, positions, strict=True):
            chunk.append(pa.array([_cell(record, position, dialect) for record in batch], pa.string()))
    return Cells([pa.chunked_array(chunk, pa.string()) for chunk in chunks], np.concatenate(lines), restarts)


def _cell(record: Record, position: int, dialect: Dialect) -> str | None:
    cell = record.cells[position]
    if cell not in MISSING_WORDS:
        return cell
    is_text = dialect.quotes_mark_text and any(record.quoted(dialect.delimiter)[position : position + 1])
    return cell if is_text else None


def _rows(path: Path, dialect: Dialect, may_be_cut_off: bool, restarts: list[int]) -> Iterator[Record]:
    """The data rows, each as wide as the header. Notes in `restarts` where the header comes again."""
    needed = 1 + max(position for _, position in dialect.fields)
    records = _records(path, dialect)
    count = 0
    for record in records:
        cells = record.cells
        if len(cells) < needed and may_be_cut_off and count and next(records, None) is None:
            warn(f"{path}, line {record.line}: the last row is cut off, and was left out.")
            return
        if len(cells) < needed or (len(cells) > dialect.width and "".join(cells[dialect.width :]).strip()):
            raise _wrong_width(path, record, dialect)
        if _repeats_header(cells, dialect, needed):
            restarts.append(count)
        else:
            count += 1
            yield record


def _repeats_header(cells: list[str], dialect: Dialect, needed: int) -> bool:
    header = dialect.header
    if header is None or cells[needed - 1].strip() != header[needed - 1] or header[needed - 1].isdecimal():
        return False
    return [clean_name(cell) for cell in cells[:needed]] == header[:needed]


def _records(path: Path, dialect: Dialect) -> Iterator[Record]:
    line = dialect.lines_above_data
    with open_text(path, dialect.encoding) as stream:
        try:
            for record in split_records(itertools.islice(stream, line, None), dialect.delimiter, line):
                if record.last_line > record.line and _swallowed_rows(record, dialect):
                    raise _open_quote(path, record.line)
                line = record.last_line
                if not is_remark(record.cells):
                    yield record
        except csv.Error:
            raise _open_quote(path, line + 1) from None


def _swallowed_rows(record: Record, dialect: Dialect) -> bool:
    """Whether a cell of several lines holds whole rows, not prose."""
    for cell in record.cells:
        later = cell.splitlines()[1:]
        rows = sum(line.count(dialect.delimiter) == dialect.width - 1 for line in later)
        if rows > len(later) / 2 and (rows > 1 or cell.endswith("\n")):
            return True
    return False


def _open_quote(path: Path, line: int) -> InputError:
    return InputError(f'{path}, line {line}: a quote (") opens and is not closed. Close it or remove it.')


def _wrong_width(path: Path, record: Record, dialect: Dialect) -> InputError:
    count = len(record.cells)
    cure = (
        f"Put quotes around any cell that contains {dialect.delimiter!r}, or add the missing column name."
        if count > dialect.width
        else "Complete the row, or delete it if it is a note or was cut off."
    )
    start = dialect.delimiter.join(record.cells)[:60]
    return InputError(
        f"{path}, line {record.line}: the row has {count} cell{'s' * (count != 1)}, but the table has "
        f"{dialect.width} column{'s' * (dialect.width != 1)}: {start!r}. {cure}"
    )
