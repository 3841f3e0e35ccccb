"""Ends of intervals that are dates or constants, and statuses that tables code differently."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.core.settings import TableSettings
from consensus_bary.regression.loading.table import read_as_encoded
from consensus_bary.regression.update.common_coding import check_event_codes
from consensus_bary.regression.update.run_folders import check_combinable
from tests.formula.test_censoring import INF, TIMES, ends
from tests.regressions import training_of

DATES = pd.DataFrame(
    {
        "entry": ["2020-01-01"] * 5 + [None],
        "lower": ["2020-01-03", None, "2020-01-05", "2020-01-06", None, "2020-01-02"],
        "upper": ["2020-01-04", "2020-01-08", None, "2020-01-06", None, "2020-01-09"],
    },
    dtype=str,
)


@pytest.mark.parametrize("stored", ["text", "dates", "zoned"])
@pytest.mark.parametrize("form", ["frame", "csv", "folder"])
def test_a_blank_date_is_an_open_end(stored, form):
    """A row without either end, or without its entry, is incomplete."""
    table = DATES if stored == "text" else DATES.apply(pd.to_datetime, utc=stored == "zoned")
    data = table = table.assign(x=np.arange(6.0))
    if form == "csv":
        table.to_csv(data := Path("dates.csv"), index=False)
    if form == "folder":
        (data := Path("parts").resolve()).mkdir()
        for row in range(len(table)):
            table.iloc[[row]].to_parquet(data / f"{row}.parquet", index=False)
    formula = 'Surv((lower - entry).dt.days, (upper - entry).dt.days, type="interval2") ~ x'
    with pytest.warns(cb.ConsensusBaryWarning, match="dropped 2 of 6 rows"):
        encoding, rows, _ = training_of(data, formula, "lognormal")
        again = encoding.conformed(read_as_encoded(table, "new", encoding, TableSettings()), "new")
    for found in (rows, encoding.rows(again, "new", observed=True)[0]):
        assert found.y.tolist() == [2, 7, 4, 5]
        assert found.end.tolist() == [3, -INF, INF, 5]


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
@pytest.mark.parametrize(
    ("left", "end"),
    [
        ('t | cens("interval", y2 = u)', [5, 6, 7, 8]),
        ("t | cens('interval', 9)", [9] * 4),
        ('t | cens("left")', [-INF] * 4),
        ("t | cens(-1)", [-INF] * 4),
        ("t | cens(TRUE)", [INF] * 4),
        ('Surv(t, u, 3, type="interval")', [5, 6, 7, 8]),
    ],
)
def test_a_constant_holds_for_every_row(left, end):
    assert ends(left, u=[5, 6, 7, 8]) == ([1, 2, 3, 4], end)


def fitted(name, status):
    encoding = training_of(TIMES.assign(e=status), "Surv(t, e) ~ x", "weibull")[0]
    return SimpleNamespace(path=name, encoding=encoding)


@pytest.mark.parametrize("status", [1, [0, 1, 1, 0], True])
def test_runs_that_read_a_status_of_one_differently_are_not_combined(status):
    with pytest.raises(cb.InputError, match=r"c read its status as 0/1, .* and a as 1/2"):
        check_combinable([fitted("a", [1, 2, 2, 1]), fitted("b", 2), fitted("c", status)], can_convert=True)
    check_event_codes([fitted("a", [0, 1, 1, 1]), fitted("b", status)])


def test_true_is_an_event_after_a_fit_to_ones_and_twos():
    encoding = fitted("a", [1, 2, 2, 1]).encoding
    rows = encoding.rows(encoding.conformed(TIMES.assign(e=True), "new"), "new", observed=True)[0]
    assert rows.end.tolist() == TIMES.t.tolist()
