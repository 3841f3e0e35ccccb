"""How a fit knows its own rows again, without keeping any."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from consensus_bary.core.numerics.sketch import Sketch
from consensus_bary.formula.design.matching import row_hashes

_BUCKETS, _MODULUS = 4_096, 2**64


@dataclass(frozen=True, eq=False)
class RowRecord:
    fingerprints: tuple[int, ...]  # of each table that the rows came in
    sketch: Sketch | None  # None if the rows stayed at their sites, or were fitted by an earlier release

    @classmethod
    def of(cls, table: pd.DataFrame) -> "RowRecord":
        hashes = row_hashes(table)
        return cls((int(hashes.sum()),), Sketch.of(hashes, _BUCKETS))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "RowRecord":
        prints = tuple(int(text, 16) for text in saved.get("tables", [saved["fingerprint"]]))
        return cls(prints, Sketch.from_json(saved["sketch"], _BUCKETS) if saved.get("sketch") else None)

    def to_json(self) -> dict[str, Any]:
        tables, sketch = [f"{one:016x}" for one in self.fingerprints], self.sketch and self.sketch.to_json()
        return {"fingerprint": f"{self.fingerprint:016x}", "tables": tables, "sketch": sketch}

    @property
    def fingerprint(self) -> int:
        """Of all the rows together."""
        return sum(self.fingerprints) % _MODULUS

    def __add__(self, other: "RowRecord") -> "RowRecord":
        """A sketch of only some of the rows still finds those."""
        sketch = self.sketch + other.sketch if self.sketch and other.sketch else self.sketch or other.sketch
        return RowRecord((*self.fingerprints, *other.fingerprints), sketch)

    def as_one_table(self) -> "RowRecord":
        return RowRecord((self.fingerprint,), self.sketch)

    def shared(self, other: "RowRecord") -> str | None:
        """Words for the rows that both hold, if any can be seen."""
        if {self.fingerprint, *self.fingerprints} & {other.fingerprint, *other.fingerprints}:
            return "the same rows"
        count = self.sketch.shared(other.sketch, has_repeats=True) if self.sketch and other.sketch else 0
        return f"about {float(f'{count:.2g}'):,.0f} of the same rows" if count else None
