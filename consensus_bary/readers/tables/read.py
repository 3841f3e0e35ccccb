"""Tables from a file or from memory, with every column in one definite type.

A table's index holds each row's place in its source, and the index's name is the word for that place.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from consensus_bary.core import InputError, listing, suggestion
from consensus_bary.readers.tables.columnar import LONG_INTEGERS, read_feather, read_parquet
from consensus_bary.readers.tables.columns import Origin, Storage, convert, holds_numbers
from consensus_bary.readers.tables.delimited import count_lines, read_cells
from consensus_bary.readers.tables.dialect import SAMPLE_LINES, UNNAMED, Dialect, clean_name, sniff
from consensus_bary.readers.tables.json_lines import is_json, read_json_lines
from consensus_bary.readers.tables.labels import LARGEST_EXACT, AlsoLabels, Labels, Values
from consensus_bary.readers.tables.notation import Notation
from consensus_bary.readers.tables.statistical import READERS, read_statistical
from consensus_bary.readers.tables.totals import MOST_ROWS_WITH_LABELS, Totals
from consensus_bary.readers.text import encoding_of, table_format

Wanted = Callable[[list[str]], list[str]]
_LABEL_COLUMNS = 2  # The first columns of text, where a row of totals has its label.
_ROW_LABELS = "__index_level_"  # How pandas names them in a Parquet file.


def read_table(
    path: Path, wanted: Wanted | None = None, sheet: str | int | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """The columns that `wanted` picks from the header's names, without any row of totals."""
    kind = table_format(path)
    if encoding is not None and kind and kind not in READERS:
        raise InputError(f"--encoding does not apply to {path}, whose format is {kind}. Leave it out.")
    if kind == "Excel or zip":
        return _read_workbook(path, wanted, sheet)
    if sheet is not None:
        raise InputError(
            f"--sheet goes with a workbook, and {path} is a {kind or 'text'} file. Leave it out."
        )
    if kind:
        return _read_typed(path, kind, wanted, encoding)
    encoding = encoding_of(path, encoding)
    if is_json(path, encoding):
        columns, lines = read_json_lines(path, encoding)
        frame = pd.DataFrame({name: _with_all_digits(cells) for name, cells in columns.items()}, lines)
        return _tidy(frame, str(path), wanted, "line", _labels_in(frame), _dropped)
    dialect = sniff(path, encoding)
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
    chosen = {name: fields[i][1] for name, i in _choose([n for n, _ in fields], wanted, str(path)).items()}
    as_text = {i for name, i in chosen.items() if _spelling_counts(name, dialect.holds_digits(i))}
    line_count = count_lines(path)
    # The first column may be numbers but for the label of a total.
    for_labels = [fields[0][1], *[i for _, i in fields if dialect.holds_words(i)][:_LABEL_COLUMNS]]
    if line_count > MOST_ROWS_WITH_LABELS:
        for_labels = []
    as_text |= set(for_labels) - set(chosen.values())
    # With no column chosen, one is still read to count the rows.
    positions = sorted({*chosen.values(), *for_labels}) or [fields[0][1]]
    cells = read_cells(path, dialect, positions, as_text, line_count, may_be_cut_off=may_be_cut_off)
    if not len(cells.lines):
        raise InputError(f"{path} has a header but no rows. Export it again with its data.")
    stored = dict(zip(positions, cells.columns, strict=True))
    cells.columns.clear()

    def place_of(row: int) -> str:
        return f"line {cells.lines[row]}"

    def column(name: str, kept: int) -> pd.Series:
        is_text = chosen[name] in dialect.quoted and dialect.has_bare_numbers
        origin = Origin(str(path), name, place_of, Storage(keeps_words=True, keeps_digits=is_text))
        # Popping frees each of Arrow's columns as soon as it has been copied.
        return convert(stored.pop(chosen[name])[:kept], origin, dialect.notation)

    labels = [pd.Series(pd.arrays.ArrowExtensionArray(c)) for c in stored.values() if c.type == pa.string()]
    totals = totals_of(str(path), place_of, labels, chosen)
    kept = totals.above_footer(len(cells.lines))
    table = _indexed({name: column(name, kept) for name in chosen}, cells.lines[:kept], "line")
    pa.default_memory_pool().release_unused()
    return _without_sum(table, totals, _dropped, chosen), cells.restarts


def _spelling_counts(name: str, holds_digits: bool) -> bool:
    """Whether a column is read as text even if it looks like numbers, since 01 may be a label."""
    is_term = isinstance(name, Values) and name.is_term
    return isinstance(name, Labels | AlsoLabels) or (is_term and holds_digits)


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
    """A new frame under the rules for a file. It keeps every row label, so a row of totals is left blank."""
    row_labels = [pd.Series(frame.index)] if frame.index.inferred_type in ("string", "mixed-integer") else []
    return _tidy(frame, source, wanted, "row", [*_labels_in(frame), *row_labels], _blanked)


def tidy_column(column: pd.Series, origin: Origin) -> pd.Series:
    """A column that is stored with a type, in the type that it is read as. Categories are taken as meant."""
    dtype = column.dtype
    is_labels = isinstance(origin.column, Labels)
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
    if not _is_text(column):
        # Among cells of other types, text may only be how a number was entered.
        origin = replace(origin, storage=replace(origin.storage, keeps_digits=False))
    return convert(_as_text(column, origin), origin, Notation())


def digits_are_text(columns: Mapping[str, pd.Series]) -> bool:
    """Whether numerals were stored as text on purpose, and not because the table stores all cells so."""
    if any(column.dtype.kind in "iuf" for column in columns.values()):
        return True
    heads = {name: column.iloc[:200] for name, column in columns.items() if not isinstance(name, Labels)}
    numbers = (head for name, head in heads.items() if not (isinstance(name, Values) and name.is_term))
    return not any(_is_text(head) and holds_numbers(head.dropna().tolist()) for head in numbers)


def _tidy(
    frame: pd.DataFrame,
    source: str,
    wanted: Wanted | None,
    word: str,
    labels: list[pd.Series],
    leave_out: Callable[[pd.DataFrame, np.ndarray], pd.DataFrame],
) -> pd.DataFrame:
    chosen = _choose([_name_of(label, i) for i, label in enumerate(frame.columns)], wanted, source)
    places = frame.index.to_flat_index()

    def place_of(row: int) -> str:
        return f"{word} {places[row]}"

    totals = totals_of(source, place_of, labels, chosen)
    # Without a column beside it, the label would have nothing to sum up.
    kept = totals.above_footer(len(frame)) if frame.shape[1] > 1 else len(frame)
    if kept < len(frame):
        frame = leave_out(frame, np.arange(len(frame)) >= kept)
    stored = {name: frame.iloc[:, i].reset_index(drop=True) for name, i in chosen.items()}
    storage = Storage(keeps_words=True, keeps_digits=digits_are_text(stored))
    columns = {name: tidy_column(stored[name], Origin(source, name, place_of, storage)) for name in stored}
    return _without_sum(_indexed(columns, places[: len(frame)], word), totals, leave_out, chosen)


def _labels_in(frame: pd.DataFrame) -> list[pd.Series]:
    positions = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "OU"]
    columns = (frame.iloc[:, i] for i in positions[: 2 * _LABEL_COLUMNS])
    return [column for column in columns if all(map(pd.api.types.is_scalar, column.iloc[:20]))]


def totals_of(
    source: str, place_of: Callable[[int], str], labels: list[pd.Series], names: Iterable[str]
) -> Totals:
    fitted = [name.known for name in names if isinstance(name, Labels) and name.known]
    return Totals(source, place_of, labels, frozenset().union(*fitted))


def _without_sum(
    table: pd.DataFrame,
    totals: Totals,
    leave_out: Callable[[pd.DataFrame, np.ndarray], pd.DataFrame],
    names: Iterable[str],
) -> pd.DataFrame:
    columns = (table[name] for name in names if not isinstance(name, Labels))
    row = totals.summed_row([column.to_numpy() for column in columns if column.dtype in (np.int64, float)])
    if row is None:
        return table
    rest = leave_out(table, np.arange(len(table)) == row)
    for name, dtype in table.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            rest[name] = rest[name].cat.remove_unused_categories()
        elif dtype == np.int64 and rest[name].hasnans:
            rest[name] = rest[name].astype(float)
    return rest


def _dropped(table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    return table[~rows].copy()


def _blanked(table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    blanked = table.copy()
    for position in range(table.shape[1]):
        column = table.iloc[:, position]
        # NumPy's integers and truth values have no missing value.
        column = column.convert_dtypes() if column.dtype.kind in "biu" else column
        blanked.isetitem(position, column.mask(rows).array)
    return blanked


def _indexed(columns: dict[str, pd.Series], places: Any, word: str) -> pd.DataFrame:
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(places)), copy=False)
    table.index = pd.Index(places, name=word, tupleize_cols=False)
    return table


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
    stored = [name for name in stored if not name.startswith(_ROW_LABELS)]
    return stored, [_name_of(name, i) for i, name in enumerate(stored)]


def label_columns(stored: list[str], is_text: list[bool], rows: int) -> list[str]:
    """The columns of a typed file in which to look for the label of a total."""
    text = [name for name, holds_text in zip(stored, is_text, strict=True) if holds_text]
    row_labels = [name for name in text[_LABEL_COLUMNS:] if name.startswith(_ROW_LABELS)]
    return [*text[:_LABEL_COLUMNS], *row_labels] if rows <= MOST_ROWS_WITH_LABELS else []


def _read_typed(path: Path, kind: str, wanted: Wanted | None, encoding: str | None) -> pd.DataFrame:
    chosen: dict[str, str] = {}
    for_labels: list[str] = []

    def pick(every: list[str], is_text: list[bool], rows: int) -> dict[str, str]:
        stored, names = stored_columns(every)
        chosen.update({stored[i]: name for name, i in _choose(names, wanted, str(path)).items()})
        for_labels.extend(name for name in label_columns(every, is_text, rows) if every.count(name) == 1)
        # With no column chosen, one is still read to count the rows.
        return {name: name for name in for_labels} | chosen or {stored[0]: names[0]}

    if kind in READERS:
        frame = read_statistical(path, pick, kind, encoding)
    else:
        frame = read_parquet(path, pick) if kind == "Parquet" else read_feather(path, pick)
    if not len(frame):
        raise InputError(f"{path} has columns but no rows. Export it again with its data.")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    labels = _labels_in(frame[list(dict.fromkeys([*for_labels, *chosen]))])
    frame = frame.rename(columns=chosen)
    return _tidy(frame, str(path), lambda _: list(chosen.values()), "row", labels, _dropped)


def _read_workbook(path: Path, wanted: Wanted | None, asked: str | int | None) -> pd.DataFrame:
    from consensus_bary.readers.tables.sheet_columns import convert_cells, is_number, is_word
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
    rows = list(table.rows.values())
    sheet_columns = ([cells[position] for cells in rows] for _, position in table.fields)
    labels = [pd.Series(cells, dtype=object) for cells in sheet_columns if any(map(is_word, cells))]
    totals = totals_of(source, lambda row: f"row {numbers[row]}", labels, chosen)
    kept = totals.above_footer(len(rows))
    storage = Storage(keeps_digits=any(is_number(cell) for cells in rows[:SAMPLE_LINES] for cell in cells))

    def column(name: str, position: int) -> pd.Series:
        letters = column_letters(position)

        def place_of(row: int) -> str:
            return f"row {numbers[row]} (cell {letters}{numbers[row]})"

        cells = [cells[position] for cells in rows[:kept]]
        return convert_cells(cells, Origin(source, name, place_of, storage), table.notation)

    columns = {name: column(name, table.fields[i][1]) for name, i in chosen.items()}
    return _without_sum(_indexed(columns, numbers[:kept], "row"), totals, _dropped, chosen)


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _as_text(column: pd.Series, origin: Origin) -> pa.ChunkedArray:
    if _is_text(column):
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
