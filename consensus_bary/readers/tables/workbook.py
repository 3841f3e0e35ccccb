"""The cells of one sheet of a workbook."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import python_calamine as calamine

from consensus_bary.core import InputError, listing
from consensus_bary.readers.text import open_bytes

_DAMAGE = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, LookupError)


class Fault(str):
    """An error such as #DIV/0!, or a formula that was saved without its result."""


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[list[Any]]  # From A1 on. An empty cell is "".
    others: list[str]


def load_sheet(path: Path, asked: str | int | None) -> Sheet:
    with open_bytes(path) as stream:
        content = stream.read()
    try:
        with calamine.load_workbook(io.BytesIO(content)) as book:
            name = _sheet_name(book, asked, path)
            sheet, merged = _with_merged_cells(book, name)
            rows = sheet.to_python(skip_empty_area=False)
            others = [other for other in book.sheet_names if other != name]
        for row, column, fault in _faults(content, name):
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = fault
    except _DAMAGE as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). If it is one, save it again as .xlsx, with no "
            "password. If it is a zip archive, unpack it."
        ) from None
    width = max(map(len, rows), default=0)
    for cells in rows:
        cells += [""] * (width - len(cells))
    # A cell that is merged down several rows holds for each of them.
    for (top, left), (bottom, _) in merged:
        for cells in rows[top + 1 : bottom + 1] if left < width else ():
            cells[left] = rows[top][left]
    return Sheet(name, rows, others)


def _with_merged_cells(
    book: calamine.CalamineWorkbook, name: str
) -> tuple[calamine.CalamineSheet, list[Any]]:
    """Return the sheet and its merged ranges, which the library cannot tell for an .ods file."""
    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        return sheet, sheet.merged_cell_ranges
    except calamine.MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False), []


def column_letters(position: int) -> str:
    before, last = divmod(position, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def _sheet_name(book: calamine.CalamineWorkbook, asked: str | int | None, path: Path) -> str:
    """A name wins over a number, and numbers count the tabs that the user sees."""
    shown = [sheet for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible]
    if asked is None:
        worksheets = [sheet.name for sheet in shown if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        return (worksheets or book.sheet_names)[0]
    names = {str(number): sheet.name for number, sheet in enumerate(shown, 1)}
    names |= {name.strip().casefold(): name for name in book.sheet_names}
    if name := names.get(str(asked).strip().casefold()):
        return name
    raise InputError(
        f"{path} has no sheet {str(asked)!r}. It has {listing([repr(sheet.name) for sheet in shown], 20)}. "
        "Give --sheet a name, or a number from 1."
    )


def _faults(content: bytes, name: str) -> Iterator[tuple[int, int, Fault]]:
    """Calamine gives these cells as empty, which would pass for missing values."""
    xml = _sheet_xml(content, name)
    if not re.search(rb"""t=["']e["']""", xml) and not re.search(rb"</(?:\w+:)?f>", xml):
        return
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row = int(element.get("r", row + 1))
        column = -1
        space = element.tag.removesuffix("row")
        for cell in element:
            column = _position(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            value = cell.findtext(f"{space}v")
            kind = cell.get("t")
            if kind == "e" and value:
                yield row - 1, column, Fault(value)
            elif not value and kind != "str" and (formula := cell.findtext(f"{space}f")) is not None:
                yield row - 1, column, Fault(f"={formula}")
        element.clear()


def _position(reference: str) -> int:
    letters = reference.rstrip("0123456789").upper()
    return sum((ord(letter) - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters))) - 1


def _sheet_xml(content: bytes, name: str) -> bytes:
    """Empty unless the workbook is an .xlsx or .xlsm."""
    if not content.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {part.lower().replace("\\", "/"): part for part in archive.namelist()}
        if "xl/workbook.xml" not in parts:
            return b""
        book, links = (
            ElementTree.fromstring(archive.read(parts[part]))
            for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        sheet = {sheet.get("name"): sheet for sheet in book.iterfind(".//{*}sheet")}[name]
        identity = {key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]
        target = {link.get("Id"): link.attrib["Target"] for link in links}[identity].lower()
        return archive.read(parts.get(target) or parts[posixpath.join("xl", target).lstrip("/")])
