import gzip
import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.readers.tables import delimited
from consensus_bary.readers.tables.read import read_table, tidy_frame
from consensus_bary.readers.text import read_text

CLEAN = "y,temp °C,city\n3,-1.5,Zürich\n0,2.25,Oslo\n1200,1034.5,None\n7,,Oslo\n"
TABLE = pd.DataFrame(
    {
        "y": [3, 0, 1200, 7],
        "temp °C": [-1.5, 2.25, 1034.5, np.nan],
        "city": ["Zürich", "Oslo", "None", "Oslo"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN)
HEADER, ROWS = CLEAN.split("\n", 1)
SAVINGS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1034", "1.034"),
    "thousands spaces": GERMAN.replace("1034", "1\u00a0034").replace("1200", "1 200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("1034.5", '"1,034.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "quoted": QUOTED,
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": QUOTED.replace(",", ", "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on rows": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "trailing separator on header": HEADER + ",\n" + ROWS,
    "empty rows": CLEAN.replace("\n0", "\n\n  \n,,\n0") + ",,\n\n",
    "title": "Rentals, by city\n\n" + CLEAN,
    "padded title": "Rentals;;\n;;\n" + GERMAN,
    "export details": "Exported,2024-01-01\nRows,4\n\n" + CLEAN,
    "padded export details": "Exported,today,\nRows,4,\n" + CLEAN,
    "group names": "Outcome,Inputs,\n" + CLEAN,
    "comments": "# a, b, c\n" + CLEAN + "# done\n",
    "code fence": "```csv\n" + CLEAN + "```\n",
    "repeated header": CLEAN.replace("\n0", f"\n{HEADER}\n0"),
    "minus sign": CLEAN.replace("-", "−"),
    "whole numbers with a point": CLEAN.replace("\n3,", "\n3.0,"),
    "split accent": CLEAN.replace("ü", "u\u0308"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", " n/a", "NaN", "NULL", "#N/A", ".")
    },
}
properties = settings(
    derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


def with_column(cells, delimiter=","):
    return f"id{delimiter}x\n" + "".join(f"{i}{delimiter}{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_clean_table(save, saving):
    assert_frame_equal(read_table(save(SAVINGS[saving])).reset_index(drop=True), TABLE)


@pytest.mark.parametrize("saving", ["clean", "bom", "gzip", "crlf", "decimal commas", "quoted", "title"])
def test_regular_files_are_not_read_row_by_row(save, monkeypatch, saving):
    monkeypatch.delattr(delimited, "_read_by_row")
    assert_frame_equal(read_table(save(SAVINGS[saving])).reset_index(drop=True), TABLE)


@pytest.mark.parametrize("saving", SAVINGS)
def test_rows_keep_their_line_numbers(save, saving):
    path = save(SAVINGS[saving])
    index, lines = read_table(path).index, read_text(path).splitlines()
    assert index.name == "line"
    assert list(index) == [
        number for number, line in enumerate(lines, 1) if re.search("rich|Oslo|None", line)
    ]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a  b\n 1\t2.5\n 3  4\n", {"a": [1, 3], "b": [2.5, 4]}),
        ('"a" "b"\n"r1" 1 "x y"\n"r2" 2 "z"\n', {"Unnamed: 0": ["r1", "r2"], "a": [1, 2], "b": ["x y", "z"]}),
        ("home town\nNew York\nOslo\nRome\n", {"home town": ["New York", "Oslo", "Rome"]}),
        ("land,2019,2020\nx,1,2\ny,3,4\n", {"land": ["x", "y"], "2019": [1, 3], "2020": [2, 4]}),
        ('a,b\n1,"two\nlines"\n2,"say ""hi"""\n', {"a": [1, 2], "b": ["two\nlines", 'say "hi"']}),
        ("x\n1,5\n2\n3,25\n", {"x": [1.5, 2, 3.25]}),
        ("a,b\n#1,2\n#2,3\n", {"a": ["#1", "#2"], "b": [2, 3]}),
        ("a,b\nTRUE,Yes\nfalse,yes\nTrue,Yes\n", {"a": [True, False, True], "b": ["Yes"] * 3}),
        ("a\n9007199254740993\n1\n", {"a": [9007199254740993, 1]}),
        ("a\n1.#INF\n-Infinity\n2\n", {"a": [np.inf, -np.inf, 2]}),
        (with_column(["2", "3", "5+"] * 3), {"id": list(range(9)), "x": ["2", "3", "5+"] * 3}),
    ],
)
def test_other_ordinary_tables(save, text, columns):
    assert read_table(save(text)).to_dict("list") == columns


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 3", "(1.5)", "1.5-", "12%", "?", "None", '"2,5"', "１２"])
@pytest.mark.parametrize("row", [0, 400])
def test_one_bad_cell_is_named(save, cell, row):
    cells = [f"{i}.25" for i in range(500)]
    cells[row] = cell
    path = save("Title\n\n" + with_column(cells))
    with pytest.raises(
        InputError, match=re.escape(f"{path}, line {row + 4}, column 'x': {cell.strip(chr(34))!r}")
    ):
        read_table(path)
    assert read_table(path, lambda names: names[:1]).to_dict("list") == {"id": list(range(500))}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER + "\n", "no rows"),
        (ROWS, "line 1: the table starts with numbers"),
        ("a,a\n1,2\n", "2 columns are named 'a'"),
        (CLEAN.replace("\n0,2.25", "\n\n0,2,25"), "line 4: the row has 4 cells"),
        (CLEAN + "5,1", "line 6: the row has 2 cells"),
        (CLEAN.replace("Zürich", '"Zürich'), "line 2: a quote"),
        (with_column(["a"] * 300 + ['"b'] + ["c"] * 9), "line 302: a quote"),
        (HEADER + "\ncount,°C,name\n" + ROWS, "line 2.*row of units"),
        (with_column(['"1,234"', "12"]), "'1,234' is ambiguous"),
        (with_column(["1.234", "12"], ";"), "'1.234' is ambiguous"),
        (with_column(f"${i}" for i in range(50)), "no unit, symbol"),
        (with_column(["0", "1", "?"] * 20), "line 4"),
        (with_column([*range(30), *["low"] * 70]), "line 32"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals_name_their_cause(save, text, message):
    with pytest.raises(InputError, match=message):
        read_table(save(text))


@pytest.mark.parametrize(
    "cells", [["0", "1"] * 20 + ["2+"], ["0", "1", "many"] * 9, ["NAT", "None", "unknown"]]
)
def test_levels_stay_levels(save, cells):
    assert read_table(save(with_column(cells)))["x"].tolist() == cells


def test_a_row_that_is_missing_only_the_wanted_columns_is_kept(save):
    assert len(read_table(save(CLEAN + ",,\n"), lambda _: ["temp °C"])) == 4


@pytest.mark.parametrize(
    ("row", "message"), [("1,1,oslo\n", "'Oslo' and 'oslo'"), ("Total,9,\n", "left out, as 'Total'")]
)
def test_suspicious_rows_are_pointed_out(save, row, message):
    with pytest.warns(ConsensusBaryWarning, match=message):
        read_table(save(CLEAN + row), lambda names: names[1:])


def test_parquet(tmp_path, save):
    path = tmp_path / "table.bin"
    TABLE.set_axis([9, 4, 5, 1]).assign(unused=[[1]] * 4).to_parquet(path)
    assert_frame_equal(
        read_table(path, lambda names: names[:3]), TABLE.set_axis(pd.RangeIndex(1, 5, name="row"))
    )
    with pytest.raises(InputError, match="row 1, column 'unused'"):
        read_table(path)
    with pytest.raises(InputError, match="incomplete Parquet"):
        read_table(save(path.read_bytes()[:-20]))


def test_a_frame_is_tidied_and_left_as_it_was():
    frame = pd.DataFrame(
        {
            " money ": [Decimal("1.5"), None],
            7: pd.array([1, None], "Int64"),
            "small": np.array([100, 2], np.int8),
            "mixed": [1, " 2.5"],
            "truth": np.array([True, False], object),
            "code": pd.Categorical(["1", "x"], ["x", "1", "unused"]),
        },
        index=["a", "a"],
    )
    before = frame.copy()
    tidy = tidy_frame(frame, "data")
    expected = {
        "money": [1.5, np.nan],
        "7": [1, np.nan],
        "small": [100, 2],
        "mixed": [1, 2.5],
        "truth": [True, False],
        "code": pd.Categorical(["1", "x"], ["x", "1"]),
    }
    assert_frame_equal(tidy, pd.DataFrame(expected, pd.Index(["a", "a"], name="row")))
    assert list(tidy_frame(frame[:0], "data")) == list(expected)
    tidy.iloc[0, 2] = 0
    assert_frame_equal(frame, before)


def test_a_frame_is_guarded_like_a_file():
    with pytest.raises(InputError, match="data, row 3, column 'x': 'oops'"):
        tidy_frame(pd.DataFrame({"x": [1.5, 2, 3, "oops"]}), "data")
    with pytest.raises(InputError, match="2 columns are named '1'"):
        tidy_frame(pd.DataFrame([[1, 2]], columns=[1, "1"]), "data")


@settings(properties, max_examples=60)
@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=8), st.sampled_from([",.", "\t.", ";,", "\t,"])
)
def test_floats_come_back_exactly(save, values, marks):
    frame = pd.DataFrame({"x": values, "half": 0.5})
    text = frame.to_csv(index=False, sep=marks[0], decimal=marks[1])
    assert read_table(save(text))["x"].astype(float).tolist() == values


@settings(properties, max_examples=300)
@given(st.lists(st.sampled_from([*'ab12,,;\t"#.-[] \n\n\n\r\0é', "NA", "1,2\n", "a,b\n", "# "]), max_size=25))
def test_any_text_gives_a_table_or_a_message(save, pieces):
    path = save("".join(pieces))
    with warnings.catch_warnings(action="ignore"):
        try:
            assert len(read_table(path)) > 0
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("name", "options"), [("SeoulBikeData.csv", {"encoding": "cp1252"}), ("bank.csv", {"sep": ";"})]
)
def test_public_tables_read_as_they_are(corpus, name, options):
    path = corpus / "tables" / name
    with warnings.catch_warnings(action="ignore"):
        assert_frame_equal(read_table(path).reset_index(drop=True), pd.read_csv(path, **options))
