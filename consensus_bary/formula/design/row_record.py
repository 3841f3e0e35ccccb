"""How a fit knows its own rows again, without keeping anything that confirms a guess at one of them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics.sketch import Sketch
from consensus_bary.formula.design.matching import row_hashes
from consensus_bary.formula.design.stretches import stretch_checksums

_MODULUS = 2**64
# Knowing more bits of a sum of hashes would help to solve for its terms.
_SAVED_MODULUS = 2**16
_CHECKSUM_DIGITS = 8
_OLD_FINGERPRINT_DIGITS = 16
_BUCKETS = 4_096
_FEWEST_SKETCHED = 1_000  # rows. Fewer would be lost in the sketch's noise.
_FEWEST_REMEMBERED = 20  # rows. Fewer could be guessed from their checksum.
_FEWEST_DISTINCT = 6  # rows. With fewer, other rows may well come in the same numbers.
_FEWEST_SORTED = 100  # rows, of a table that is looked for in several orders
_MOST_STRETCHES = 1_024


class Table(NamedTuple):
    rows: int  # zero if an earlier release did not say
    checksum: str  # of its rows, in any order

    @classmethod
    def of(cls, rows: int, fingerprint: int) -> "Table":
        return cls(rows, digest(fingerprint)[:_CHECKSUM_DIGITS])

    @property
    def is_remembered(self) -> bool:
        """Whether a result that builds on this table may keep its checksum."""
        return not 0 < self.rows < _FEWEST_REMEMBERED


@dataclass(frozen=True, eq=False)
class RowRecord:
    fingerprint: int = 0  # the sum of all the rows' hashes, of which a folder keeps only the last bits
    tables: tuple[Table, ...] = ()  # that the rows came in
    stretches: frozenset[str] = frozenset()
    sketch: Sketch | None = None
    hashes: np.ndarray | None = None  # of the rows, while they are at hand

    @classmethod
    def of(cls, table: pd.DataFrame) -> "RowRecord":
        hashes = row_hashes(table)
        fingerprint = int(hashes.sum())
        tables = (Table.of(len(table), fingerprint),)
        return cls(fingerprint, tables, stretch_checksums(table, hashes), Sketch.of(hashes, _BUCKETS), hashes)

    @classmethod
    def of_files(cls, files: Sequence["RowRecord"]) -> "RowRecord":
        """Return the record of one table, from those of the files that it is stored in."""
        fingerprint = sum(file.fingerprint for file in files) % _MODULUS
        table = Table.of(sum(file.rows for file in files), fingerprint)
        stretches = sorted(stretch for file in files for stretch in file.stretches)[:_MOST_STRETCHES]
        sketch = reduce(operator.add, (file.sketch for file in files))
        return cls(fingerprint, (table,), frozenset(stretches), sketch)

    @classmethod
    def of_site(cls, rows: int, text: str) -> "RowRecord":
        """Return the record of a table from its `as_text`, or from an earlier release's whole sum."""
        if len(text) == _OLD_FINGERPRINT_DIGITS:
            return cls(int(text, 16), (Table.of(rows, int(text, 16)),))
        return cls(int(text[_CHECKSUM_DIGITS:], 16), (Table(rows, text[:_CHECKSUM_DIGITS]),))

    def as_text(self) -> str:
        """Return what a site sends of its one table."""
        return f"{self.tables[0].checksum}{self.fingerprint % _SAVED_MODULUS:04x}"

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "RowRecord":
        fingerprint = int(saved["fingerprint"], 16)
        sketch = Sketch.from_json(saved["sketch"], _BUCKETS) if saved.get("sketch") else None
        tables = tuple(Table(int(rows), str(checksum)) for rows, checksum in saved["checksums"])
        return cls(fingerprint, tables, frozenset(saved["stretches"]), sketch)

    def to_json(self) -> dict[str, Any]:
        sketch = self._blurred_sketch()
        return {
            "fingerprint": f"{self.fingerprint % _SAVED_MODULUS:04x}",
            "checksums": list(map(list, self.tables)),
            "stretches": sorted(self.stretches),
            "sketch": sketch and sketch.to_json(),
        }

    def _blurred_sketch(self) -> Sketch | None:
        return self.sketch.blurred() if self.sketch and self.sketch.count >= _FEWEST_SKETCHED else None

    @property
    def rows(self) -> int:
        """The number of rows in the tables that it remembers."""
        return sum(table.rows for table in self.tables)

    def has_fingerprint(self, fingerprint: int) -> bool:
        return (fingerprint - self.fingerprint) % _SAVED_MODULUS == 0

    def __add__(self, other: "RowRecord") -> "RowRecord":
        """Each sketch is blurred first, or the difference between two folders would be an exact one."""
        sketches = [sketch for one in (self, other) if (sketch := one._blurred_sketch())]
        return RowRecord(
            (self.fingerprint + other.fingerprint) % _MODULUS,
            tuple(table for table in (*self.tables, *other.tables) if table.is_remembered),
            self.stretches | other.stretches,
            reduce(operator.add, sketches) if sketches else None,
        )

    def shared(self, other: "RowRecord") -> str | None:
        """Return words for the rows that both hold, if any can be seen."""
        if self._has_same_table(other):
            return "the same rows"
        if self.stretches & other.stretches or other.is_at_an_end(self.tables):
            return "many of the same rows"
        count = self.sketch.shared(other.sketch, has_repeats=True) if self.sketch and other.sketch else 0
        return f"about {float(f'{count:.2g}'):,.0f} of the same rows" if count else None

    def _has_same_table(self, other: "RowRecord") -> bool:
        if {table.checksum for table in self.tables} & {table.checksum for table in other.tables}:
            return True
        is_regrouped = len(self.tables) != len(other.tables) and self.rows == other.rows
        return is_regrouped and self.has_fingerprint(other.fingerprint)

    def is_at_an_end(self, tables: Sequence[Table], is_sorted: bool = False) -> bool:
        """Return whether the rows at hand begin or end with one of the tables, as an export may.

        Each order that they are sorted in gives chance another try, so those ask for more.
        """
        fewest_rows = _FEWEST_SORTED if is_sorted else 1
        if self.hashes is None:
            return False
        ends = (
            (table, end)
            for table in tables
            if fewest_rows <= table.rows < len(self.hashes)
            for end in (self.hashes[: table.rows], self.hashes[-table.rows :])
        )
        return any(
            Table.of(len(end), int(end.sum())) == table and len(np.unique(end)) >= _FEWEST_DISTINCT
            for table, end in ends
        )
