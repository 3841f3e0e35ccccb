"""Whether an update's table holds rows that the fit has seen.

A folder's record shows only overlaps in bulk. So the table's unused columns are asked for help, and so are
the earlier tables themselves, if they are still where the runs read them.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, path_of
from consensus_bary.core.errors import collecting_warnings
from consensus_bary.core.settings import TableSettings
from consensus_bary.formula.design.matching import row_hashes
from consensus_bary.formula.design.overlap import joint_codes, shared_rows
from consensus_bary.formula.design.row_record import RowRecord
from consensus_bary.output.folder.run_folder import saved_record
from consensus_bary.readers.tables.read import as_frame, read_table, tidy_frame
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.loading.table import read_as_encoded
from consensus_bary.regression.prediction.fitted import Fitted, JointDraws
from consensus_bary.regression.update.finished import SITE, FinishedFit

# Reading more than this again would slow an update much.
_MOST_ROWS = 500_000
_MOST_TABLES = 12
_MOST_UNUSED_COLUMNS = 16
# In larger tables whose rows differ from one another, the record sees a cumulative export in any order.
_MOST_DISTINCT_ROWS = 20_000
_FITTED_DRAWS = 10  # which need only put the rows in order


def check_rows_are_new(
    earlier: FinishedFit, data: Any, table: pd.DataFrame, record: RowRecord, reading: TableSettings
) -> None:
    """Refuse data whose rows would count twice. `table` has them conformed, and `record` is the table's."""
    shared = earlier.record.shared(record)
    if not shared and SITE in earlier.encoding.groups:  # A study records each table without its site's name.
        shared = earlier.record.shared(RowRecord.of(table.drop(columns=SITE, errors="ignore")))
    if shared := shared or _shared_at_a_closer_look(earlier, data, record, reading):
        raise InputError(
            f"{path_of(data) or 'the data'} and the fit in {earlier.path} hold {shared}, which would count "
            "twice. Give only rows that it has not seen."
        )


def _shared_at_a_closer_look(
    earlier: FinishedFit, data: Any, record: RowRecord, reading: TableSettings
) -> str | None:
    assert record.hashes is not None
    encoding = earlier.encoding
    if record.rows > _MOST_ROWS:
        return None
    is_large = min(record.rows, earlier.record.rows) > _MOST_DISTINCT_ROWS
    if is_large and len(pd.unique(record.hashes)) > record.rows / 2:
        return None
    if not (new := _read_quietly(data, encoding, reading)):
        return None
    for _, column in (*new.unused.items(), *new.used.items()):
        # An export's old rows come first, once it is sorted by an id, a date or a batch.
        order = np.argsort(pd.factorize(column, sort=True)[0], kind="stable")
        if replace(record, hashes=record.hashes[order]).is_at_an_end(earlier.record.tables, is_sorted=True):
            return "many of the same rows"
    for old in _earlier_tables(earlier):
        if count := _count_shared(old, new, earlier):
            return f"about {float(f'{count:.2g}'):,.0f} of the same rows"
    return None


class _Table(NamedTuple):
    used: pd.DataFrame  # the complete rows, conformed
    unused: pd.DataFrame  # the same rows of some other columns


def _read_quietly(data: Any, encoding: Encoding, reading: TableSettings) -> _Table | None:
    """Return the table, unless it cannot be read as the fit's own rows were."""
    source = path_of(data) or "the data"
    if not path_of(data):
        data = as_frame(data).reset_index(drop=True)
    with warnings.catch_warnings(action="ignore"), collecting_warnings():
        try:
            used = encoding.conformed(read_as_encoded(data, source, encoding, reading), source)
        except (InputError, OSError):
            return None
        try:
            return _Table(used, _read_unused(data, list(used), reading).reindex(used.index))
        except InputError:  # An unused column may hold what no model could use.
            return _Table(used, used[[]])


def _read_unused(data: Any, used: list[str], reading: TableSettings) -> pd.DataFrame:
    """Return some other columns, with their rows numbered as `read_as_encoded` numbers them."""

    def wanted(header: list[str]) -> list[str]:
        names = [name for name in header if name not in used and header.count(name) == 1]
        # Ids and dates are mostly near one end of a wide table.
        from_both_ends = dict.fromkeys(name for pair in zip(names, names[::-1], strict=True) for name in pair)
        return list(from_both_ends)[:_MOST_UNUSED_COLUMNS] or used[:1]

    if isinstance(data, pd.DataFrame):
        table = tidy_frame(data, "the data", wanted)
    elif Path(data).is_dir():
        from consensus_bary.readers.tables.parquet_folder import list_contents
        from consensus_bary.regression.loading.dataset import Partition, with_common_types

        files, header = list_contents(str(data))
        parts = with_common_types([Partition(str(data), file, wanted(header)) for file in files])
        table = pd.concat([part.rows() for part in parts], ignore_index=True)
        table.index += 1
    else:
        table = read_table(Path(data), wanted, reading.sheet, reading.encoding)
    return table.drop(columns=used, errors="ignore")


def _earlier_tables(earlier: FinishedFit) -> Iterator[_Table]:
    """Yield the fit's latest tables that are still at their paths, unchanged."""
    if min((table.rows for table in earlier.record.tables), default=0) > _MOST_ROWS:
        return
    checksums = {table.checksum for table in earlier.record.tables}
    rows = 0
    for folder, record in islice(_lineage(earlier.path), _MOST_TABLES):
        settings = record.get("settings", {})
        reading = TableSettings(sheet=settings.get("sheet"), encoding=settings.get("encoding"))
        for path in _places(record.get("sources", {}).get("data"), folder):
            if found := _read_quietly(path, earlier.encoding, reading):
                rows += len(found.used)
                if RowRecord.of(found.used).tables[0].checksum in checksums:
                    yield found
        if rows > _MOST_ROWS:
            return


def _lineage(folder: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield a folder and its run.json, and then those of the runs that it builds on."""
    waiting = [folder]
    while waiting:
        folder = waiting.pop(0)
        record = saved_record(folder)
        yield folder, record
        sources = record.get("sources", {})
        for name in (sources.get("run"), *sources.get("shards", ())):
            waiting += _places(name, folder)[:1]


def _places(name: Any, folder: Path) -> list[Path]:
    """Return where a recorded path exists: from the current directory, or from the one that holds the run."""
    if not isinstance(name, str):
        return []
    paths = dict.fromkeys(path.resolve() for path in (Path(name), folder.parent / name))
    return [path for path in paths if path.is_file() or path.is_dir()]


def _count_shared(old: _Table, new: _Table, earlier: FinishedFit) -> int:
    encoding = earlier.encoding
    outcome = encoding.outcome_columns
    predictors = [name for name in new.used if name not in outcome]
    used = [
        joint_codes([np.r_[row_hashes(old.used[names]), row_hashes(new.used[names])]])
        for names in (outcome, predictors)
    ]
    others = [
        joint_codes([np.r_[old.unused[name].to_numpy(object), new.unused[name].to_numpy(object)]])
        for name in new.unused
        if name in old.unused
    ]
    rows = encoding.rows(old.used, str(earlier.path), observed=False, groups="none")[0]
    fitted = Fitted(encoding, JointDraws(earlier.contents.posterior, None), _FITTED_DRAWS, groups="none")
    return shared_rows(used[0], used[1], others, fitted.arguments(rows)[0].mean(0))
