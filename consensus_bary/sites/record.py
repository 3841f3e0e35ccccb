"""What a site has answered. It is kept so that no new answer reveals a row beside an earlier one.

The folder has a line in answers.jsonl for each request, and a file with the columns behind each distinct
answer. Those come from the site's rows, so only their owner may read the folder.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import pandas as pd
from filelock import FileLock

from consensus_bary.core import InputError, RunError, counted
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.core.writing import replacing
from consensus_bary.formula.design.matching import row_hashes
from consensus_bary.regression.update.finished import SITE
from consensus_bary.sites.disclosure import STEP_SHARE, Refusal
from consensus_bary.sites.leverage import few_rows
from consensus_bary.sites.site_rows import SiteRows
from consensus_bary.sites.summands import Summands

_LOG = "answers.jsonl"
_MOSTLY = 0.9  # of a table's rows
_TELLING = 0.25  # of the rows: with so many distinct ones, two tables do not match by chance

Entry = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Trace:
    """The columns behind an answer, and hashes by which their rows are known again."""

    names: np.ndarray  # of the table's columns that were read
    cells: np.ndarray  # (rows, names): a hash of each value
    places: np.ndarray  # a hash of each row's place in the table
    columns: Array

    @classmethod
    def of(cls, site: SiteRows, summands: Summands) -> "Trace":
        names = [name for name in site.formula.columns if name != SITE]
        cells = np.column_stack([row_hashes(site.table[[name]]) for name in names])
        places = pd.util.hash_pandas_object(site.table.index).to_numpy()
        return cls(np.array(names, str), cells, places, summands.weighted(with_steps=True)[1])

    @cached_property
    def name(self) -> str:
        return digest(self.cells, self.places, self.columns)[:32]


class _Overlap(NamedTuple):
    """The rows that two traces share."""

    here: Indices
    there: Indices
    is_certain: bool  # whether they are the same rows, and not only rows with the same few values


class Record:
    """One site's record, which `open_record` locks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def check(self, trace: Trace, site: str, least: int) -> None:
        """Refuse an answer whose sums, with those of earlier ones, would rest on fewer than `least` rows."""
        answered = {(one["trace"], one["site"]): one for one in _entries(self._folder) if "trace" in one}
        if least <= 1 or any(name == trace.name for name, _ in answered):
            return
        related = []
        for (name, earlier_site), entry in answered.items():
            earlier = self._load(name)
            if not (overlap := _overlap(trace, earlier, site == earlier_site)):
                continue
            differing = len(trace.cells) + len(earlier.cells) - 2 * len(overlap.here)
            if 0 < differing < least:
                raise _refusal(f"These rows differ by {counted(differing, 'row')} from those of", entry)
            if overlap.is_certain:
                related.append((earlier, overlap, entry))
        if related:
            _check_together(trace, related, least)

    def add(self, entry: Entry, trace: Trace | None = None) -> None:
        """Note an answer with its trace, or a refusal without one."""
        entry = {"time": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")} | entry
        if trace:
            entry["trace"] = trace.name
            if not (path := self._folder / f"{trace.name}.npz").exists():
                with replacing(path) as file:
                    np.savez(
                        file, names=trace.names, cells=trace.cells, places=trace.places, columns=trace.columns
                    )
        lines = (json.dumps(one) + "\n" for one in [*_entries(self._folder), entry])
        with replacing(self._folder / _LOG) as file:
            file.write("".join(lines).encode())

    def _load(self, name: str) -> Trace:
        path = self._folder / f"{name}.npz"
        with _refusing_damage(path), np.load(path) as saved:
            return Trace(**saved)


@contextmanager
def open_record(folder: Path) -> Iterator[Record]:
    """Yield the record, locked so that two answers at once cannot miss each other."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = FileLock(folder / "lock").acquire()
    except OSError as error:
        raise RunError(
            f"The site's record cannot be kept in {folder}: {error.strerror}. Nothing was written. Name "
            "another folder as `record` in a --policy file."
        ) from None
    with lock:
        yield Record(folder)


def record_text(folder: Path) -> str:
    """Return the record in words, for a data protection officer. It has no value from any row."""
    entries = _entries(folder)
    lines = [f"The record in {folder} has {counted(len(entries), 'request')}."]
    with _refusing_damage(folder / _LOG):
        for one in entries:
            lines += [
                "",
                f"{one['time']}: the site {one['site']}, exchange {one['exchange']} of study {one['study']}",
                f"Model: {one['model']}",
                f"Table: {one['table']}, {counted(one['rows'], 'row')}, columns {', '.join(one['columns'])}",
                f"Policy: {one['policy']}",
            ]
            if "refused" in one:
                lines.append(f"Refused, as {one['refused']}.")
            else:
                lines.append(f"Answered in {one['out']}, with the checksum {one['checksum']}. It holds:")
                lines += [f"- {line}" for line in one["holds"]]
    return "\n".join(lines)


def _entries(folder: Path) -> list[Entry]:
    if not (path := folder / _LOG).exists():
        return []
    with _refusing_damage(path):
        entries = [dict(json.loads(line)) for line in path.read_text(encoding="utf-8").splitlines()]
        if not all({"time", "site", "model"} <= one.keys() for one in entries):
            raise ValueError("a line is incomplete")
        return entries


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(
            f"{path}, in the site's record, cannot be read ({error}). Restore it, since no answer can be "
            "checked against the earlier ones without it."
        ) from None


def _overlap(trace: Trace, earlier: Trace, is_same_site: bool) -> _Overlap | None:
    """Return the rows that agree in the columns which both read, or None if the tables are unrelated."""
    _, ours, theirs = np.intersect1d(trace.names, earlier.names, return_indices=True)
    # A column that was recoded in every row says nothing of which rows are the same.
    kept = [
        pd.Index(trace.cells[:, a]).isin(earlier.cells[:, b]).any() for a, b in zip(ours, theirs, strict=True)
    ]
    if not any(kept):
        return None
    here = row_hashes(pd.DataFrame(trace.cells[:, ours[kept]] >> np.uint64(32)))
    there = row_hashes(pd.DataFrame(earlier.cells[:, theirs[kept]] >> np.uint64(32)))
    is_telling = len(pd.unique(here)) >= _TELLING * len(here)
    if not (is_same_site or is_telling):
        return None
    smaller = min(len(here), len(there))
    rows, earlier_rows = _matches(trace.places, earlier.places)
    if len(rows) >= smaller / 2 and np.array_equal(here[rows], there[earlier_rows]):
        return _Overlap(rows, earlier_rows, True)
    rows, earlier_rows = _matches(here, there)
    return _Overlap(rows, earlier_rows, is_telling and len(rows) >= _MOSTLY * smaller)


def _matches(here: np.ndarray, there: np.ndarray) -> tuple[Indices, Indices]:
    """Return the positions of equal hashes. Repeats are paired in their order."""

    def numbered(hashes: np.ndarray) -> np.ndarray:
        return hashes + pd.Series(hashes).groupby(hashes).cumcount().to_numpy(np.uint64)

    return np.intersect1d(numbered(here), numbered(there), return_indices=True)[1:]


def _check_together(trace: Trace, related: list[tuple[Trace, _Overlap, Entry]], least: int) -> None:
    """Refuse if the columns of all these answers together single out rows that they did not before."""
    rows = len(trace.cells)
    positions = []
    # Rows that this table lacks follow its own. Answers from one earlier table share theirs.
    others: dict[int, int] = {}
    for earlier, overlap, _ in related:
        own = np.full(len(earlier.cells), -1)
        own[overlap.there] = overlap.here
        lacking = np.flatnonzero(own < 0)
        for row, key in zip(lacking, earlier.places[lacking].tolist(), strict=True):
            own[row] = others.setdefault(key, rows + len(others))
        positions.append(own)

    def padded(columns: Array, own: Indices) -> Array:
        whole = np.zeros((rows + len(others), 1 + columns.shape[1]))
        whole[own, 0] = 1
        whole[own, 1:] = columns
        return whole

    def singled_out(*parts: Array) -> set[int]:
        return {row for found in few_rows(np.hstack(parts), least - 1, STEP_SHARE) for row in found.rows}

    new = padded(trace.columns, np.arange(rows))
    before = [padded(one.columns, own) for (one, _, _), own in zip(related, positions, strict=True)]
    if not (found := singled_out(new, *before)):
        return
    # A looser policy may have let some rows out already, and a row with a count may stand for many.
    if found := found - singled_out(new) - singled_out(*before):
        blamed = (
            entry for (_, _, entry), old in zip(related, before, strict=True) if found & singled_out(new, old)
        )
        raise _refusal("These sums would single out a few rows beside", next(blamed, related[-1][2]))


def _refusal(opening: str, entry: Entry) -> Refusal:
    return Refusal(
        f"{opening} the answer of {entry['time']} to the study of {entry['model']}. The difference between "
        "the two could reveal them, so nothing was written. Answer from the same rows and with the same "
        "cut-offs as then. `consensus-bary record` lists the earlier answers.",
        f"it would reveal a few rows beside the answer of {entry['time']}",
    )
