"""Checksums of stretches of consecutive rows, by which two tables show that they overlap.

The rows themselves choose where a stretch starts and ends, so any table that holds them finds the same one.
"""

import numpy as np
import pandas as pd

from consensus_bary.core.hashing import digest

_MOST_STRETCHES = 64
_OPENING_SHIFTS = (1, 2, 4, 8)  # which hash the 16 rows that open a stretch
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# Someone who knows all but one column of such a stretch has over 2⁶⁰ guesses to try, even for a rare event.
_FEWEST_ROWS = 100
_FEWEST_CHANGES = 32
_DIGITS = 12


def stretch_checksums(table: pd.DataFrame, hashes: np.ndarray) -> frozenset[str]:
    """Return the checksums of some stretches in which every column changes often. `hashes` are the rows'."""
    if len(table) < _FEWEST_ROWS:
        return frozenset()
    starts = _starts(hashes)
    ends = [own for _, column in table.items() if (own := _ends(column, starts)) is not None]
    if not ends:
        return frozenset()
    stops = np.max([starts + _FEWEST_ROWS, *ends], axis=0)
    spans = zip(starts, stops, strict=True)
    return frozenset(digest(hashes[start:stop])[:_DIGITS] for start, stop in spans if stop <= len(table))


def _starts(hashes: np.ndarray) -> np.ndarray:
    """Return the places whose opening rows have the least hashes. One row alone may have few values."""
    openings = hashes
    for shift in _OPENING_SHIFTS:
        openings = openings[:-shift] * _MIXER + openings[shift:]
    return np.argpartition(openings, _MOST_STRETCHES)[:_MOST_STRETCHES]


def _ends(column: pd.Series, starts: np.ndarray) -> np.ndarray | None:
    """Return where the column has changed often enough since each start, or None if it sorts the table."""
    values = column.array
    changes = 1 + np.flatnonzero(values[1:] != values[:-1])
    if len(changes) < len(column) / 3 and column.iloc[np.r_[0, changes]].is_unique:
        return None
    last = np.searchsorted(changes, starts, side="right") + _FEWEST_CHANGES - 1
    return 1 + np.where(last < len(changes), changes.take(last, mode="clip"), len(column))
