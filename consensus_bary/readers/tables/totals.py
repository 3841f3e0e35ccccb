"""Rows that sum up other rows, known by their labels or by their arithmetic."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, warn

# In a longer table, no column is read only for its labels: there, arithmetic alone tells a total.
MOST_ROWS_WITH_LABELS = 200_000
_TOTAL = (
    r"(?i)(?:(?:grand|overall|column) )?(?:totals?|sums?|average|mean|summe|gesamt(?:summe|ergebnis)?|"
    r"insgesamt|totale|totaal|totalt|total général|total general|somme|suma|razem|[Ии]того|[Вв]сего|"
    r"合計|合计|总计|합계)(?: \(.*\))?:?"
)
_SUBTOTAL = r"(?i)sub-? ?totals?(?::| \(.*\))?"
_GROUP_TOTAL = r"(?i).+ (?:sub-? ?)?total|(?:sub-? ?)?total .+"
_MOST_COLUMNS = 6  # Enough to tell a total, and a wide table costs no more.
_LONGEST_FOOTER = 4
_ROUNDING = 0.01  # of a total, as a share of its size
# The odds of a coincidence that are small enough, by how many other signs there are of a total.
_SMALL_ODDS = (1e-5, 1e-3, 0.05)
_ROWS_FOR_SUBTOTALS = 20_000
_MOST_SUBTOTALS = 30


@dataclass(frozen=True)
class Totals:
    """Finds the totals of one table. Each is reported, since a row of data could look like one."""

    source: str
    place_of: Callable[[int], str]
    labels: Sequence[pd.Series]  # The columns of text, in the table's order.
    levels: frozenset[str] = frozenset()  # Labels that a model was fitted to, and so are data.

    def above_footer(self, count: int) -> int:
        """The number of rows above the last ones that are labelled as totals or means."""
        kept = count
        while kept > max(2, count - _LONGEST_FOOTER) and (label := self._total_label(kept - 1)):
            kept -= 1
            warn(
                f"{self.source}, {self.place_of(kept)}: left out, as {label!r} marks a summary of other "
                "rows. If it is data, give it another label."
            )
        if self.labels:
            self._refuse_labelled_subtotals(self.labels[0].iloc[:kept], had_total=kept < count)
        return kept

    def summed_row(self, numbers: Sequence[np.ndarray]) -> int | None:
        """The row that holds the sums of the others, whatever its label. Subtotals are refused."""
        numbers = [column for column in numbers[:_MOST_COLUMNS] if len(column) > 4]
        for column in numbers:
            self._refuse_subtotals(column)
        return self._first_sum(_candidates(numbers), numbers)

    def ends_with_sum(self, numbers: Sequence[np.ndarray]) -> bool:
        return bool(numbers) and self._first_sum([len(numbers[0]) - 1], numbers) is not None

    def _first_sum(self, rows: list[int], numbers: Sequence[np.ndarray]) -> int | None:
        sums = list(map(_sum, numbers))
        for row in rows:
            if self._is_sum(row, numbers, sums):
                warn(f"{self.source}, {self.place_of(row)}: left out, as it sums up the other rows.")
                return row
        return None

    def _is_sum(self, row: int, numbers: Sequence[np.ndarray], sums: list[float]) -> bool:
        filled = sum(np.isfinite(column[row]) for column in numbers)
        pairs = zip(numbers, sums, strict=True)
        matched = [column for column, whole in pairs if _is_half(float(column[row]), whole)]
        if not matched or 2 * len(matched) < filled:
            return False
        others = [(column[row], _present(np.delete(column, row))) for column in matched]
        # The last of a series of doublings is nearly the sum of the others, so it is no evidence.
        telling = [(total, parts) for total, parts in others if len(parts) > 3 and total != 2 * parts.max()]
        odds = math.prod(_odds(total, parts) for total, parts in telling)
        stands_out = any(abs(total) > 2.5 * np.abs(parts).max(initial=0) for total, parts in others)
        is_marked = bool(self._total_label(row)) or self._lacks_label(row)
        is_enough = stands_out or is_marked or len(matched) > 1
        return is_enough and odds < _SMALL_ODDS[stands_out + is_marked]

    def _total_label(self, row: int) -> str:
        """The row's word for a total, unless other rows have it too, which makes it a level."""
        for column in self.labels:
            cell = column.iloc[row]
            is_word = isinstance(cell, str) and re.fullmatch(_TOTAL, cell.strip())
            if is_word and cell.strip() not in self.levels and (column == cell).sum() == 1:
                return cell.strip()
        return ""

    def _lacks_label(self, row: int) -> bool:
        blanks = (column.isna() | (column == "") for column in self.labels)
        return any(blank.iloc[row] and blank.sum() == 1 for blank in blanks)

    def _refuse_labelled_subtotals(self, column: pd.Series, had_total: bool) -> None:
        pattern = f"{_SUBTOTAL}|{_GROUP_TOTAL.removeprefix('(?i)')}" if had_total else _SUBTOTAL
        cells = column.iloc[:_ROWS_FOR_SUBTOTALS].astype("string").str.strip()
        marked = cells.str.fullmatch(pattern).to_numpy(bool, na_value=False)
        # As a level, such as a kind of surgery, the word would also come in the first row or twice in a row.
        if marked.any() and not (marked[0] or (marked[1:] & marked[:-1]).any()):
            row = int(marked.argmax())
            raise InputError(
                f"{self.source}, {self.place_of(row)}: {cells.iloc[row][:60]!r} marks a subtotal among the "
                "data. Delete such rows."
            )

    def _refuse_subtotals(self, column: np.ndarray) -> None:
        values = np.nan_to_num(column[:_ROWS_FOR_SUBTOTALS].astype(float), posinf=0, neginf=0)
        row = _first_subtotal(values)
        if row is None and (from_end := _first_subtotal(values[::-1])) is not None:
            row = len(values) - 1 - from_end
        if row is not None:
            raise InputError(
                f"{self.source}, {self.place_of(row)}: this row holds the sum of the rows beside it, and so "
                "do others. Delete such subtotals."
            )


def _candidates(numbers: Sequence[np.ndarray]) -> list[int]:
    """The last row and the first, and each column's largest, since sorting may have moved the total."""
    rows = [len(numbers[0]) - 1, 0] if numbers else []
    for column in numbers:
        head = column[:MOST_ROWS_WITH_LABELS]
        rows.append(int(np.argmax(head == np.fmax.reduce(head))))
    return list(dict.fromkeys(rows))


def _sum(column: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        whole = column.sum(dtype=float)
        return float(np.nansum(column) if np.isnan(whole) else whole)


def _is_half(total: float, whole: float) -> bool:
    """Whether a value is nearly the sum of the others, given the sum of all."""
    # A small total may have been rounded to a whole number.
    allowance = max(_ROUNDING * abs(total), 0.5 * total.is_integer())
    return total != 0 and math.isfinite(total) and abs(2 * total - whole) <= allowance


def _present(parts: np.ndarray) -> np.ndarray:
    return parts[np.isfinite(parts) & (parts != 0)].astype(float)


def _odds(total: float, parts: np.ndarray) -> float:
    """Roughly how often a row of data would come as close to the sum of these parts."""
    error = max(2 * abs(total - parts.sum()), _step(parts))
    spread = max(abs(parts.sum()), math.hypot(*parts[:_ROWS_FOR_SUBTOTALS]))
    return min(1, error / spread) * min(1, np.abs(parts).max() / abs(total))


def _step(values: np.ndarray) -> float:
    """The spacing of the grid that the values lie on, such as 0.01 or 25."""
    for decimals in range(7):
        scaled = values[:200] * 10**decimals
        if np.abs(scaled).max() < 2**53 and np.allclose(scaled, np.rint(scaled), rtol=2e-7, atol=0):
            return float(np.gcd.reduce(np.rint(scaled).astype(np.int64))) / 10**decimals
    return 1e-6 * float(np.abs(values).max())


def _first_subtotal(values: np.ndarray) -> int | None:
    """The first of a chain of rows that each hold the sum of those since the one before."""
    found: list[int] = []
    start = 0
    # A design repeats one pattern, as visits 1, 2, 3 or doses d, 2d, 3d do, so each counts only once.
    odds_of_pattern: dict[tuple[float, ...], float] = {}
    while len(found) < _MOST_SUBTOTALS and start < len(values):
        rest = values[start:]
        sizes = np.abs(rest)
        with np.errstate(all="ignore"):
            is_sum = np.abs(np.cumsum(rest) - 2 * rest) < 1e-3 * sizes
            # A sum is larger than its parts, or else it could be a coincidence anywhere in a long column.
            is_sum[1:] &= sizes[1:] > 1.1 * np.maximum.accumulate(sizes)[:-1]
            # In a series of doublings, every value is nearly the sum of those before it.
            is_sum[:-1] &= rest[1:] != 2 * rest[:-1]
        if not is_sum.any():
            break
        length = int(is_sum.argmax())
        parts = _present(rest[:length])
        odds_of_pattern[tuple(np.sort(parts / rest[length]).round(2))] = _odds(rest[length], parts)
        found.append(start + length)
        start += length + 1
    is_chain = len(odds_of_pattern) > 1 and (start >= len(values) - 1 or len(found) > 4)
    return found[0] if is_chain and math.prod(odds_of_pattern.values()) < 1e-5 else None
