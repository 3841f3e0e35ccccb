"""Finding the table among a sheet's titles and notes."""

from dataclasses import dataclass
from typing import Any

from consensus_bary.core import InputError
from consensus_bary.readers.tables.dialect import SAMPLE_LINES, UNNAMED, Record, clean_name, find_header
from consensus_bary.readers.tables.notation import Notation, is_quantity
from consensus_bary.readers.tables.sheet_columns import cell_text
from consensus_bary.readers.tables.workbook import Fault

Rows = dict[int, list[Any]]  # By the sheet's own row numbers.


@dataclass(frozen=True)
class SheetTable:
    fields: list[tuple[str, int]]  # Each column's name and position.
    rows: Rows
    notation: Notation


def find_table(grid: list[list[Any]], source: str) -> SheetTable:
    rows = {number: cells for number, cells in enumerate(grid, 1) if any(map(_is_filled, cells))}
    if not rows:
        raise InputError(f"{source} is empty. Put a header and rows in it.")
    used = [i for i in range(len(grid[0])) if any(_is_filled(cells[i]) for cells in rows.values())]
    header = _header(rows, used, source)
    top = rows[header]
    rows = {number: cells for number, cells in rows.items() if number > header and cells != top}
    _drop_footer(rows, sum(map(_is_filled, top)))
    if not rows:
        raise InputError(f"{source} has a header but no rows. Save it again with its data.")
    fields = [(clean_name(cell_text(top[i])) or f"{UNNAMED}{i}", i) for i in used]
    sample = list(rows.values())[:SAMPLE_LINES]
    texts = (cell.strip() for cells in sample for cell in cells if isinstance(cell, str))
    return SheetTable(fields, rows, Notation.of_cells(texts, ","))


def _header(rows: Rows, used: list[int], source: str) -> int:
    numbers = list(rows)[:SAMPLE_LINES]
    header = find_header([Record(n, n, [cell_text(rows[n][i]) for i in used]) for n in numbers])
    if header is None:
        raise InputError(
            f"{source}: the table starts with numbers, not with a header. Add a row above it that names "
            "every column."
        )
    return header.line


def _drop_footer(rows: Rows, width: int) -> None:
    """Remove the notes below the data."""
    while len(rows) > 1:
        number, cells = rows.popitem()
        filled = [i for i, cell in enumerate(cells) if _is_filled(cell)]
        label = _own_label(cells, filled[0], rows)
        most_in_a_note = width / 2 if number - 1 not in rows else min(1, width - 1)
        has_number = any(is_quantity(cell_text(cell)) for cell in cells)
        if not label or has_number or len(filled) > most_in_a_note:
            rows[number] = cells
            break


def _own_label(cells: list[Any], position: int, above: Rows) -> str:
    """The cell's words, unless they are one of its column's levels."""
    cell = cells[position]
    if not isinstance(cell, str) or isinstance(cell, Fault) or is_quantity(cell.strip()):
        return ""
    return "" if any(row[position] == cell for row in above.values()) else cell.strip()


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())
