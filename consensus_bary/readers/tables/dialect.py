"""Finding a delimited file's separator, header and decimal mark from its first lines."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from consensus_bary.core import InputError
from consensus_bary.readers.tables.notation import (
    MISSING,
    MISSING_WORDS,
    WITH_COMMA,
    Notation,
    is_plain_number,
    is_quantity,
)
from consensus_bary.readers.text import open_text

# A tie goes to the earlier one, since commas also occur inside numbers. A space stands for any run of them.
_DELIMITERS = ("\t", ";", "|", ",")
SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 200_000
_FEWEST_SAMPLE_LINES = 8
UNNAMED = "Unnamed: "


class Record(NamedTuple):
    line: int
    last_line: int
    cells: list[str]
    text: str = ""

    def quoted(self, delimiter: str) -> list[bool]:
        """Whether each cell is written in quotes, which the csv module does not tell."""
        if '"' not in self.text:
            return [False] * len(self.cells)
        mark = re.escape(delimiter)
        cell = f'{mark} *("[^"]*(?:""[^"]*)*")?[^{mark}]*'
        return [bool(quote) for quote in re.findall(cell, delimiter + self.text)]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: list[str] | None  # One name per field, empty where the file gives none.
    width: int
    lines_above_data: int
    sample: list[list[str]]
    notation: Notation
    encoding: str
    quoted: frozenset[int]  # The positions at which the sample has a number in quotes, and none without.
    has_bare_numbers: bool

    @property
    def fields(self) -> list[tuple[str, int]]:
        """Each column's name and position, without the empty one that a trailing separator leaves."""
        names = self.header or [str(i) for i in range(self.width)]
        return [
            (name or f"{UNNAMED}{i}", i)
            for i, name in enumerate(names)
            if (self.header and name) or any(self._sampled(i))
        ]

    def holds_plain_numbers(self, position: int) -> bool:
        cells = [cell for cell in self._sampled(position) if cell and cell not in MISSING_WORDS]
        return bool(cells) and not self.notation.doubts_points and all(map(is_plain_number, cells))

    def holds_digits(self, position: int) -> bool:
        return all(cell.isdecimal() or cell in MISSING for cell in self._sampled(position))

    def holds_words(self, position: int) -> bool:
        return any(cell not in MISSING and not is_quantity(cell) for cell in self._sampled(position))

    @cached_property
    def quotes_mark_text(self) -> bool:
        """Whether a quoted NA is text. It is not where every cell is quoted, and NA is among the numbers."""
        return self.has_bare_numbers or all(MISSING_WORDS.isdisjoint(self._sampled(i)) for i in self._numeric)

    @property
    def _numeric(self) -> list[int]:
        return [position for position in self.quoted if not self.holds_words(position)]

    def _sampled(self, position: int) -> list[str]:
        return [row[position] for row in self.sample if position < len(row)]


def sniff(path: Path, encoding: str) -> Dialect:
    lines = _first_lines(path, encoding)
    delimiter = _delimiter(lines)
    records = _sample(lines, delimiter)
    if not records:
        raise InputError(f"{path} is empty, or its first lines hold no table. Export it again.")
    body = _body(records)
    header = find_header(records)
    above = header.last_line if header else next((r.line - 1 for r in records if _is_wide(r.cells, body)), 0)
    rows = [record for record in records if record.line > above and not is_remark(record.cells)]
    sample = [record.cells for record in rows]
    names = _names(header.cells, sample, lines[above:]) if header else None
    notation = Notation.of_cells(itertools.chain.from_iterable(sample), delimiter)
    width = len(names) if names else _usual_width(body)
    quoted, bare = _numbers_by_quoting(rows, delimiter)
    return Dialect(delimiter, names, width, above, sample, notation, encoding, quoted - bare, bool(bare))


def _numbers_by_quoting(rows: list[Record], delimiter: str) -> tuple[frozenset[int], frozenset[int]]:
    """The positions that have a number in quotes, and those that have one without."""
    found: dict[bool, set[int]] = {True: set(), False: set()}
    for row in rows:
        for position, (cell, is_quoted) in enumerate(zip(row.cells, row.quoted(delimiter), strict=False)):
            # A number that holds the separator needs its quotes, so they say nothing.
            if position not in found[is_quoted] and delimiter not in cell and is_quantity(cell):
                found[is_quoted].add(position)
    return frozenset(found[True]), frozenset(found[False])


def split_records(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Record]:
    """Every record that is not blank. May raise csv.Error."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    lines, copies = itertools.tee(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    previous = skipped
    for cells in reader:
        first = previous + 1
        previous = skipped + reader.line_num
        text = "".join(itertools.islice(copies, previous + 1 - first))
        if "".join(cells).strip(" \t\n\u00a0\0\x1a"):
            yield Record(first, previous, cells, text)


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\u00a0\n]", " ", name)).strip(" \t\0\ufeff\u200b")


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "```"))


def is_remark(cells: list[str]) -> bool:
    """A comment with a line to itself, as opposed to a row that starts with #N/A or #1."""
    return len(cells) == 1 and cells[0].startswith(("# ", "```"))


def _first_lines(path: Path, encoding: str) -> list[str]:
    lines: list[str] = []
    counted = characters = 0
    with open_text(path, encoding) as stream:
        for line in stream:
            lines.append(line)
            counted += bool(line.strip()) and not line.startswith("# ")
            characters += len(line)
            if counted >= SAMPLE_LINES or (
                characters > _SAMPLE_CHARACTERS and counted >= _FEWEST_SAMPLE_LINES
            ):
                break
    return lines


def _sample(lines: list[str], delimiter: str) -> list[Record]:
    records: list[Record] = []
    try:
        for record in split_records(lines, delimiter):
            cells = [cell.strip() for cell in record.cells]
            if not re.fullmatch("sep=.?", "".join(cells), re.IGNORECASE) and not cells[0].startswith("```"):
                records.append(record._replace(cells=cells))
    except csv.Error:
        pass  # The wrong delimiter, or an open quote that the full read will report with its line.
    return records


def _delimiter(lines: list[str]) -> str:
    def regularity(delimiter: str) -> float:
        rows = [record.cells for record in _sample(lines, delimiter)]
        rows = [row for row in rows if not is_comment(row)] or rows
        width = _usual_width(_later_half(rows))
        return sum(len(_join_brackets(row)) == width for row in rows) / len(rows) if width > 1 else 0

    if _is_one_column_with_decimal_commas(lines):
        return ";"
    present = [delimiter for delimiter in _DELIMITERS if any(delimiter in line for line in lines)]
    scores = {delimiter: regularity(delimiter) for delimiter in present}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    if scores.get(best, 0) > 0.5:
        return best
    # Spaces also occur in unquoted cells of a single column, so they must split nearly every line alike.
    needed = 0.5 if all(line.startswith('"') for line in lines) else 0.8
    return " " if regularity(" ") > needed else best


def _is_one_column_with_decimal_commas(lines: list[str]) -> bool:
    header, *cells = [line.strip() for line in lines if line.strip()] or [""]
    cells = [cell for cell in cells if "," in cell]
    is_one_name = not re.search("[,;|\t]|^#", header) and not is_quantity(header)
    return is_one_name and bool(cells) and all(re.fullmatch(WITH_COMMA, cell) for cell in cells)


def _later_half(rows: list) -> list:
    """Titles and notes sit at the top, so these rows show what the data look like."""
    return rows[len(rows) // 2 :]


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _is_wide(cells: list[str], body: list[list[str]]) -> bool:
    """Whether a row is filled as the data rows are, unlike a title."""
    return sum(map(bool, cells)) + (not cells[0]) > _usually_filled(body) / 2


def _usually_filled(body: list[list[str]]) -> int:
    return sorted(sum(map(bool, row)) for row in body)[len(body) // 2]


def _body(records: list[Record]) -> list[list[str]]:
    return [
        record.cells for record in _later_half([r for r in records if not is_comment(r.cells)] or records)
    ]


def find_header(records: list[Record]) -> Record | None:
    """The fullest row of words above the first row of numbers."""
    body = _body(records)
    numeric = _numeric_positions(body)
    wide = (
        record for record in records if _is_wide(record.cells, body) and not _is_prose(record.cells, body)
    )
    first = next(wide, None)
    if first is None:
        return records[0]
    candidates: list[Record] = []
    for record in itertools.chain([first], wide):
        cells = [record.cells[i] for i in numeric if i < len(record.cells) and record.cells[i] not in MISSING]
        if 2 * sum(map(is_quantity, cells)) < len(cells):
            candidates.append(record)
        # Until some row is full, a number may belong to a note such as "Rows,40".
        elif any(sum(map(bool, row.cells)) >= _usually_filled(body) for row in [*candidates, record]):
            break
    if not candidates:
        return None if _is_data(first.cells) else first
    # Of equally full rows, the first wins over its units, unless a gap sets it apart as a note.
    best = candidates[0]
    for previous, record in itertools.pairwise(candidates):
        set_apart = record.line > previous.last_line + 1 or is_comment(previous.cells)
        if _fullness(record.cells) + set_apart > _fullness(best.cells):
            best = record
    return best


def _is_prose(cells: list[str], body: list[list[str]]) -> bool:
    # A lone # either marks the header as a comment, or names a column of row numbers.
    width = len(_join_brackets(cells))
    return is_comment(cells) and {width, width - (cells[0] == "#")}.isdisjoint(map(len, body))


def _fullness(cells: list[str]) -> int:
    # An index column has no name, which must not count against its header.
    return len({cells[0], *filter(None, cells)})


def _numeric_positions(body: list[list[str]]) -> list[int]:
    columns = itertools.zip_longest(*body[:20], fillvalue="")
    present = ([cell for cell in column if cell not in MISSING] for column in columns)
    return [i for i, cells in enumerate(present) if 2 * sum(map(is_quantity, cells)) > len(cells)]


def _is_data(cells: list[str]) -> bool:
    """Numbers can be names too: years beside a word, or the 0, 1, 2 that pandas writes."""
    filled = [cell for cell in cells if cell]
    if filled == [str(i) for i in range(len(filled))]:
        return False
    numbers = [cell for cell in filled if is_quantity(cell)]
    return len(numbers) == len(filled) or any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in numbers)


def _names(cells: list[str], sample: list[list[str]], data_lines: list[str]) -> list[str]:
    width = _usual_width(sample)
    names = [clean_name(cell) for cell in (_join_brackets(cells) if len(cells) != width else cells)]
    # numpy.savetxt puts "# " before its header.
    if names[0] == "#" and len(names) == width + 1 > 1:
        names = names[1:]
    only_numbers = all(is_plain_number(cell) or cell in MISSING for row in sample[:5] for cell in row)
    if only_numbers and re.match(r"# (?!of\b)", names[0]):
        names[0] = names[0][2:].strip()
    if len(names) == width - 1 and any(row[-1] for row in sample) and _has_row_names(sample, data_lines):
        return ["", *names]
    return names


def _has_row_names(sample: list[list[str]], data_lines: list[str]) -> bool:
    """R's write.table starts each row with its name, and gives that column no header."""
    firsts = [row[0] for row in sample]
    quoted = all(line.startswith('"') for line in data_lines if line.strip())
    return len(set(firsts)) == len(firsts) and (quoted or firsts == [str(i + 1) for i in range(len(firsts))])


def _join_brackets(cells: list[str]) -> list[str]:
    """Put back together a name such as a[1,2] that was written without quotes."""
    joined: list[str] = []
    for cell in cells:
        if joined and joined[-1].count("[") > joined[-1].count("]"):
            joined[-1] += "," + cell
        else:
            joined.append(cell)
    return cells if joined[-1].count("[") > joined[-1].count("]") else joined
