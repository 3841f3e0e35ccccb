"""Codes, the text NA and rows of totals mean the same in every kind of table."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.readers.tables.labels import Labels
from consensus_bary.readers.tables.read import read_table, tidy_frame
from consensus_bary.readers.tables.totals import Totals
from tests.regressions import encode_again, training_of

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.core.ConsensusBaryWarning")
ROWS = 60


def as_folder(table, path):
    path.mkdir()
    table[:25].to_parquet(path / "a.parquet")
    table[25:].to_parquet(path / "b.parquet")


def as_irregular_csv(table, path):
    path.write_text(table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).replace("\n", "\n\n", 3))


WRITERS = {
    "quoted text": lambda table, path: table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "empty lines": as_irregular_csv,
    "parquet": lambda table, path: table.to_parquet(path),
    "folder": as_folder,
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "sav": pyreadstat.write_sav,
    "plain": lambda table, path: table.to_csv(path, index=False),
    "all quoted": lambda table, path: table.to_csv(path, index=False, quoting=csv.QUOTE_ALL),
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
}
KINDS = ["frame", *WRITERS]
TYPED = KINDS[:7]


def stored(table, kind):
    if kind == "frame":
        return table
    path = Path("t.xlsx" if kind == "xlsx" else "t")
    WRITERS[kind](table, path)
    return path


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    names = [f"p{i}" for i in range(ROWS)]
    return pd.DataFrame({"name": names, "x": rng.uniform(1, 9, ROWS).round(1), "y": rng.normal(5, 1, ROWS)})


def with_cells(table, cells):
    return table.assign(g=list(cells) * (ROWS // len(cells)))


@pytest.mark.parametrize("kind", KINDS)
def test_codes_with_leading_zeros_are_levels(table, kind):
    data = stored(with_cells(table, ["010", "002", "001"]), kind)
    encoding, rows, fingerprint = training_of(data, "y ~ g")
    assert encoding.columns[1:] == ["g[T.002]", "g[T.010]"]
    assert rows.x[:3, 1:].tolist() == [[0, 1], [1, 0], [0, 0]]
    again = encode_again(encoding, data, observed=True)
    np.testing.assert_array_equal(again[0].x, rows.x)
    assert again[2] == fingerprint
    assert training_of(data, "y ~ I(g * 2)")[1].x[:3, 1].tolist() == [20, 4, 2]


@pytest.mark.parametrize("kind", KINDS)
def test_digits_are_levels_where_the_table_marks_them_as_text(table, kind):
    encoding = training_of(stored(with_cells(table, ["10", "2", "1"]), kind), "y ~ g")[0]
    assert encoding.columns[1:] == (["g"] if kind in ("plain", "all quoted") else ["g[T.2]", "g[T.10]"])


@pytest.mark.parametrize("kind", ["frame", "folder", "xlsx", "jsonl"])
def test_a_table_that_stores_every_cell_as_text_has_numbers(table, kind):
    data = stored(with_cells(table, [10, 2, 1]).astype(str), kind)
    assert training_of(data, "y ~ g + x")[0].columns[1:] == ["g", "x"]


def test_the_digits_in_a_folders_name_are_numbers(table):
    with_cells(table, [2020, 2021]).to_parquet("t", partition_cols=["g"])
    assert training_of(Path("t"), "y ~ g")[0].columns[1:] == ["g"]


def test_a_leading_zero_counts_below_the_sampled_lines():
    Path("t").write_text("y,g\n" + "1.5,10\n2.5,11\n" * 200 + "1.5,09\n")
    assert training_of(Path("t"), "y ~ g")[0].columns[1:] == ["g[T.10]", "g[T.11]"]


def test_many_numerals_as_text_in_a_workbook_are_in_doubt(table):
    data = stored(with_cells(table, [str(age) for age in range(20, 40)]), "xlsx")
    with pytest.raises(InputError, match=r"factor\(g\).*as\.numeric\(g\)"):
        training_of(data, "y ~ g")
    assert training_of(data, "y ~ as.numeric(g)")[1].x[:2, 1].tolist() == [20, 21]


@pytest.mark.parametrize("kind", ["plain", "parquet", "folder"])
def test_a_model_that_took_codes_for_numbers_still_predicts(table, kind):
    encoding, rows, _ = training_of(with_cells(table, [10, 2, 1]), "y ~ g")
    again = encode_again(encoding, stored(with_cells(table, ["010", "002", "001"]), kind))[0]
    np.testing.assert_array_equal(again.x, rows.x)


@pytest.mark.parametrize("kind", [*TYPED, "all quoted"])
@pytest.mark.parametrize("formula", ["y ~ g", "y ~ (1 | g)"])
def test_the_text_na_is_a_level_beside_missing_values(table, kind, formula):
    data = stored(with_cells(table, ["NA", "EU", None, "."]), kind)
    encoding, rows, fingerprint = training_of(data, formula)
    assert encoding.known_labels["g"] == ["EU", "NA"]
    assert len(rows.y) == ROWS / 2
    assert encode_again(encoding, data, observed=True)[2] == fingerprint


@pytest.mark.parametrize("gap", ["", "\n"])
def test_only_a_quoted_na_is_text(save_text, gap):
    table = read_table(save_text(f'y,g\n1,"NA"\n{gap}2,NA\n"NA",EU\n'))
    assert table.isna().to_numpy().tolist() == [[False, False], [False, True], [True, False]]


def test_na_is_missing_where_numbers_are_quoted_and_missing_alike(save_text):
    table = read_table(save_text('"y","g"\n"1","NA"\n"NA","EU"\n"2","EU"\n'))
    assert table.isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize("kind", ["quoted text", "empty lines", "parquet"])
def test_a_fitted_models_labels_decide_what_is_missing(table, kind):
    path = stored(with_cells(table, ["NA", "EU", "."]), kind)
    column = read_table(path, lambda _: [Labels.of("g", ["EU", "."])])["g"]
    assert column[:3].fillna("missing").tolist() == ["missing", "EU", "."]


@pytest.fixture
def save_text():
    def write(text):
        Path("t").write_text(text)
        return Path("t")

    return write


def with_row(table, name, x, y):
    return pd.concat([table, pd.DataFrame({"name": [name], "x": [x], "y": [y]})], ignore_index=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("label", ["Total", None, "Kaikki"])
def test_a_row_of_totals_is_never_fitted(table, kind, label):
    data = stored(with_row(table, label, table.x.sum().round(), table.y.sum().round(1)), kind)
    with pytest.warns(ConsensusBaryWarning) as caught:
        encoding, rows, fingerprint = training_of(data, "y ~ x")
    assert any("left out" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(rows.y, table.y)
    assert encode_again(encoding, data, observed=True)[2] == fingerprint


@pytest.mark.parametrize("kind", ["frame", "plain", "parquet", "xlsx"])
def test_totals_and_means_below_each_other(table, kind):
    data = with_row(with_row(table, "Sum", table.x.sum(), table.y.sum()), "Mean", 5, 5)
    assert len(training_of(stored(data, kind), "y ~ x")[1].y) == ROWS


@pytest.mark.parametrize("order", ["name", "x"])
def test_a_total_that_sorting_has_moved(table, order):
    data = with_row(table, "p33 and the rest", table.x.sum(), table.y.sum()).sort_values(order)[::-1]
    assert training_of(data, "y ~ x")[1].x[:, 1].max() < 10


def test_a_total_under_a_column_of_numbers_or_in_the_row_labels(save_text):
    text = "year,y\n" + "".join(f"{2000 + i},{i % 3}.5\n" for i in range(300)) + "Total,9\n"
    assert read_table(save_text(text))["year"].tolist() == list(range(2000, 2300))
    frame = pd.DataFrame({"n": [3, 4, 5, 9], "ok": True}, index=["a", "b", "c", "Total"])
    assert tidy_frame(frame, "t").isna().all(axis=1).tolist() == [False, False, False, True]


@pytest.mark.parametrize("first", [False, True])
def test_subtotals_are_refused_whatever_their_labels(table, first):
    parts = [table[start : start + 20] for start in (0, 20, 40)]
    data = pd.concat([with_row(part, "North", part.x.sum(), part.y.sum()) for part in parts])
    with pytest.raises(InputError, match="subtotals"):
        training_of(stored(data[::-1] if first else data, "plain"), "y ~ x")


def test_total_and_subtotal_may_be_levels(table):
    data = with_cells(table, ["Subtotal", "Total", "None"])[["g", "y"]][:-1]
    assert len(training_of(stored(data, "plain"), "y ~ g")[1].y) == ROWS - 1


def test_rows_of_data_are_not_taken_for_totals():
    rng = np.random.default_rng(0)
    laws = [
        lambda n: rng.normal(size=n).round(1),
        lambda n: rng.poisson(0.5, n),
        lambda n: rng.integers(-3, 4, n),
        lambda n: rng.negative_binomial(0.3, 0.05, n),
        lambda n: rng.lognormal(0, 2, n).round(2),
        lambda n: 2 ** np.arange(n),
        lambda n: np.repeat(rng.normal(size=n), 2)[:n],
        lambda n: np.arange(n),
    ]
    with warnings.catch_warnings(action="error"):
        for _ in range(1000):
            count = rng.integers(5, 40)
            columns = [laws[i](count) for i in rng.choice(len(laws), rng.integers(1, 3), replace=False)]
            assert Totals("t", str, []).summed_row(columns) is None
