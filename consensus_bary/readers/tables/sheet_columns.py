"""One definite type for a sheet's column, each of whose cells has a type of its own."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from consensus_bary.core import InputError
from consensus_bary.readers.tables.columns import FEW_LEVELS, Origin, Storage, convert, has_leading_zeros
from consensus_bary.readers.tables.labels import LARGEST_EXACT, Labels, Values
from consensus_bary.readers.tables.notation import MISSING, NUMBER, Notation
from consensus_bary.readers.tables.workbook import Fault


def convert_cells(cells: list[Any], origin: Origin, notation: Notation) -> pd.Series:
    written = _texts([None if isinstance(cell, Fault) else cell for cell in cells])
    cells = [None if isinstance(cell, str) and cell.strip() in MISSING else cell for cell in cells]
    present = [cell for cell in cells if cell is not None]
    if (faults := np.array([isinstance(cell, Fault) for cell in cells])).any():
        complaint = (
            "is a formula without a saved result. Open the workbook in a spreadsheet program, and save it."
            if str(cells[faults.argmax()]).startswith("=")
            else "is an error. Correct its formula, or leave the cell empty if the value is missing."
        )
        raise origin.error(_texts(cells), faults, complaint)
    if 2 * sum(isinstance(cell, datetime.date) for cell in present) > len(present):
        return _dates(cells, origin)
    if present and all(isinstance(cell, datetime.timedelta) for cell in present):
        return pd.Series(pd.to_timedelta(cells))
    others = [cell for cell in present if not is_number(cell)]
    if len(others) == len(present):
        return _from_text(written, origin, notation)
    origin = replace(origin, storage=Storage())
    if isinstance(origin.column, Labels) and others:
        return convert(_texts(cells), origin, notation)
    if not all(re.fullmatch(NUMBER, cell_text(cell)) for cell in others):
        return convert(_texts(cells), origin, notation)
    numbers = np.array([cell if is_number(cell) else np.nan for cell in cells], float)
    if others:
        # Apart, because a true number says nothing about the decimal mark of those stored as text.
        text = _texts([None if is_number(cell) else cell for cell in cells])
        if isinstance(origin.column, Values) and origin.column.is_term and _are_padded_codes(text):
            return convert(_texts(cells), origin, notation)
        stored = convert(text, origin, notation)
        numbers = np.where(np.isnan(numbers), stored.to_numpy(float), numbers)
    column = convert(pa.chunked_array([numbers]), origin, notation)
    is_whole = ((column.dropna() % 1 == 0) & (column.dropna().abs() <= LARGEST_EXACT)).all()
    return column.astype("Int64") if isinstance(origin.column, Labels) and is_whole else column


def _from_text(text: pa.ChunkedArray, origin: Origin, notation: Notation) -> pd.Series:
    """Spreadsheets often store numbers as text by accident, so many such levels are in doubt."""
    column = convert(text, origin, notation)
    has_many_codes = isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > FEW_LEVELS
    if has_many_codes and not has_leading_zeros(text):
        raise InputError(
            f"{origin.source}, column {origin.column!r}: its numerals are stored as text, and may be codes "
            f"or numbers. Write factor({origin.column}) for levels, or as.numeric({origin.column})."
        )
    return column


def _are_padded_codes(text: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.ascii_is_decimal(text)).as_py()) and has_leading_zeros(text)


def is_word(cell: Any) -> bool:
    return isinstance(cell, str) and bool(cell.strip())


def is_number(cell: Any) -> bool:
    return type(cell) in (float, int)


def cell_text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def _texts(cells: list[Any]) -> pa.ChunkedArray:
    return pa.chunked_array([[None if cell is None else cell_text(cell) for cell in cells]], pa.string())


def _dates(cells: list[Any], origin: Origin) -> pd.Series:
    texts = _texts(cells)
    written = texts.to_pandas()
    is_iso = written.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+)?", na=False)
    dates = pd.to_datetime(written.where(is_iso), format="ISO8601", errors="coerce")
    if (wrong := (dates.isna() & written.notna()).to_numpy()).any():
        raise origin.error(
            texts, wrong, "is not a date, in a column of dates. Type it like 2024-01-31, or leave it empty."
        )
    return dates
