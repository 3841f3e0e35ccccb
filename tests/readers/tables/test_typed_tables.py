"""Stata, SPSS, SAS, Feather and JSON Lines files, and tables in memory."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.readers.draws.read import read_draws
from consensus_bary.readers.tables.read import as_frame, read_table, tidy_frame

COLUMNS = {"y": [3, 0, 7], "x": [-1.5, None, 2.25], "city": ["Zürich", "Oslo", "Oslo"]}
TABLE = pd.DataFrame(COLUMNS)
WRITERS = {
    "feather": TABLE.to_feather,
    "feather with an index": TABLE.set_axis([7, 1, 4]).to_feather,
    "polars": pl.DataFrame(COLUMNS).write_ipc,
    "stream": pl.DataFrame(COLUMNS).write_ipc_stream,
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    **{
        f"xpt {version}": lambda path, v=version: pyreadstat.write_xport(TABLE, path, file_format_version=v)
        for version in (5, 8)
    },
    **{
        f"stata {version}": lambda path, v=version: TABLE.to_stata(path, version=v, write_index=False)
        for version in (114, 117, 118)
    },
}


@pytest.mark.parametrize("writer", WRITERS)
def test_files_are_told_by_their_content(tmp_path, save, writer):
    WRITERS[writer](path := tmp_path / "table.bin")
    content, expected = path.read_bytes(), TABLE.set_axis(pd.RangeIndex(1, 4, name="row"))
    assert_frame_equal(read_table(path), expected)
    assert_frame_equal(read_table(save(gzip.compress(content)), lambda _: ["x", "y"]), expected[["x", "y"]])
    assert read_draws(path, variables="y").values.ravel().tolist() == COLUMNS["y"]
    with pytest.raises(InputError, match="no column 'z'"):
        read_table(path, lambda _: ["z"])
    for length in range(20, len(content) // 2, len(content) // 20):
        with pytest.raises(InputError, match=r"file\.csv"):
            read_table(save(content[:length]))


def test_stata_labels_missing_values_and_dates(tmp_path):
    days = pd.to_datetime(["2019-01-01", "2020-03-04", "2021-05-06"])
    frame = pd.DataFrame({"dose": [3, 1, 2], "age": np.int8([30, 99, 77]), "day": days, "year": days})
    labels = {"dose": {1: "low", 2: "mid", 3: "high", 4: "unused"}, "age": {99: "refused"}}
    path = tmp_path / "table.dta"
    frame.to_stata(path, value_labels=labels, convert_dates={"day": "td", "year": "ty"}, write_index=False)
    # In a byte, 102 is Stata's missing value .a
    path.write_bytes(path.read_bytes().replace(b"\x02\0\0\0\x4d", b"\x02\0\0\0\x66"))
    with pytest.warns(ConsensusBaryWarning, match="'age'.*99 is 'refused'"):
        table = read_table(path)
    assert table["dose"].tolist() == ["high", "low", "mid"]
    assert table["dose"].cat.categories.tolist() == ["low", "mid", "high"]
    np.testing.assert_array_equal(table["age"], [30, 99, np.nan])
    assert table["day"].tolist() == days.tolist()
    assert table["year"].tolist() == [2019, 2020, 2021]


def test_a_portable_spss_file(tmp_path):
    pyreadstat.write_por(TABLE[["y", "x"]].rename(columns=str.upper), tmp_path / "t")
    np.testing.assert_array_equal(read_table(tmp_path / "t"), TABLE[["y", "x"]])


@pytest.mark.parametrize("display", ["tc", "td", "tw", "tm", "tq", "th"])
def test_stata_dates_are_those_of_pandas(tmp_path, display):
    days = pd.to_datetime(["1959-11-30", "2020-03-04", None, "2021-12-31"])
    pd.DataFrame({"day": days}).to_stata(tmp_path / "t", convert_dates={"day": display}, write_index=False)
    assert read_table(tmp_path / "t")["day"].tolist() == pd.read_stata(tmp_path / "t")["day"].tolist()


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
def test_dates_of_spss_and_sas(tmp_path, write):
    times = pd.to_datetime(["1959-11-30 08:30", "2020-03-04 23:59"])
    write(pd.DataFrame({"day": times.date, "time": times}), tmp_path / "t")
    table = read_table(tmp_path / "t")
    assert table["day"].tolist() == times.normalize().tolist()
    assert table["time"].tolist() == times.tolist()


def test_spss_labels_and_declared_missing_values(tmp_path):
    frame = pd.DataFrame({"dose": [2, 1, 9], "age": [30, 999, -1]})
    pyreadstat.write_sav(
        frame,
        tmp_path / "t",
        variable_value_labels={"dose": {1: "low", 2: "high", 9: "refused"}},
        missing_ranges={"dose": [9], "age": [{"lo": -9, "hi": -1}, 999]},
    )
    table = read_table(tmp_path / "t")
    assert table["dose"].cat.codes.tolist() == [1, 0, -1]
    assert table["dose"].cat.categories.tolist() == ["low", "high"]
    np.testing.assert_array_equal(table["age"], [30, np.nan, np.nan])


def test_a_transport_file_that_lost_its_last_rows_is_refused(tmp_path, save):
    pyreadstat.write_xport(pd.DataFrame({"x": np.arange(99.0)}), tmp_path / "t")
    with pytest.raises(InputError, match="incomplete"):
        read_table(save((tmp_path / "t").read_bytes()[:-200]))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_json_lines(save, pack):
    text = """// exported today
        {"y": 3.0, "x": -1.5, "city": "Zürich", "notes": {"a": [1]}}

        {"city": "Oslo", "y": 0}
        {"y": 7, "x": 2.25, "city": "Oslo"}"""
    table = read_table(save(pack(text.encode())), lambda _: list(COLUMNS))
    assert_frame_equal(table, TABLE.set_axis(pd.Index([2, 4, 5], name="line")))


@pytest.mark.parametrize(
    ("line", "message"),
    [('{"y": 1, "y": 2}', "given 2 times"), ('{"y": 1', "not valid JSON"), ('{"y": [1]}', "holds a list")],
)
def test_a_bad_line_of_json_is_named(save, line, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        read_table(save('{"y": 1}\n' + line))


@pytest.mark.parametrize(
    "make", [dict, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch, lambda c: pa.table(c).to_reader()]
)
def test_tables_in_memory(make):
    assert_frame_equal(tidy_frame(as_frame(make(COLUMNS)), "data"), TABLE.rename_axis("row"))


def test_a_polars_factor_keeps_its_order(tmp_path):
    frame = pl.DataFrame({"dose": pl.Series(["high", "low"], dtype=pl.Enum(["low", "high"]))})
    frame.write_ipc(tmp_path / "table")
    for table in (read_table(tmp_path / "table"), tidy_frame(as_frame(frame), "data")):
        assert table["dose"].cat.codes.tolist() == [1, 0]


@pytest.mark.parametrize("data", [[1, 2], pl.Series([1, 2]), {"a": [1], "b": [1, 2]}])
def test_what_is_no_table(data):
    with pytest.raises(InputError, match="The data are"):
        as_frame(data)


@pytest.mark.parametrize("index", [["b", "a", "a"], pd.MultiIndex.from_tuples([(1, 2), (1, 3), (2, 2)])])
def test_a_frame_keeps_its_row_labels(index):
    frame = TABLE.set_axis(index)
    table = tidy_frame(frame, "data")
    assert (table.index.name, table.index.tolist(), table["y"].tolist()) == ("row", list(index), [3, 0, 7])
    assert frame.index.name is None
